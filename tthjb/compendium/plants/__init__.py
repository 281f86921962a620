"""The benchmark plants, which the notebooks, the benchmarks and the tests share."""

from .catalogue import BENCHMARKS, SURVEY

__all__ = ["BENCHMARKS", "SURVEY"]
