"""Real outbreaks: a reader for published case files, and two small data sets."""

from epilab.data.outbreaks import boarding_school, eyam

__all__ = ["boarding_school", "eyam"]
