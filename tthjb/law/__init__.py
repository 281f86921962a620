"""What a solve returns: its forms, its report, its file and its exports."""
