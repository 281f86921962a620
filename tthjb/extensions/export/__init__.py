"""Laws as C code, and systems to and from python-control."""
