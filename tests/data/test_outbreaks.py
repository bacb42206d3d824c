import pandas as pd

import epilab as el


def test_the_school_has_a_fortnight_of_daily_counts():
    in_bed = el.data.boarding_school()["in_bed"]
    assert list(in_bed.index) == list(pd.date_range("1978-01-22", "1978-02-04"))
    assert (in_bed.sum(), in_bed.max(), in_bed.idxmax().day) == (1559, 298, 27)


def test_eyam_starts_with_261_people_and_ends_with_83():
    village = el.data.eyam()
    assert village.sum(axis=1).loc[[0, 4]].tolist() == [261, 83]
    assert village.sum().to_dict() == {"S": 1254, "I": 108}
    assert village["S"].is_monotonic_decreasing
