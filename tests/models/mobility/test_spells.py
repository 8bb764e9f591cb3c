from collections import Counter
from datetime import date, timedelta
from itertools import groupby, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsearch.data.tables import Table, read_table
from jaxsearch.errors import InputError
from jaxsearch.models.mobility.estimation.spells import SPELLS, count_spells

CITIES = ["Paris", "Lyon", "Lille"]
COLUMNS = ["worker", "employer", "city", "start", "end", "wage"]
TIMES = ["employed", "unemployed", "waiting"]
MATRICES = [*TIMES, "separations", "ue_moves", "ee_moves", "ee_wage_sum", "wage_time"]
PAIRS = [f"{origin}>{destination}" for origin in CITIES for destination in CITIES]


def day(number):
    return None if number is None else date(2002, 1, 1) + timedelta(number)


def count(*rows, window=None, **options):
    """Count rows of (worker, employer, city, first day, last day, wage), with days as numbers."""
    frame = pd.DataFrame([(*row[:3], day(row[3]), day(row[4]), row[5]) for row in rows], columns=COLUMNS)
    frame = frame.astype({"start": "datetime64[s]", "end": "datetime64[s]", "wage": float})
    return count_spells(Table(frame, "spells"), CITIES, window=window and tuple(map(day, window)), **options)


def summary(totals):
    """Return the totals that are not zero, over all workers, with time in days."""
    found = {}
    for name in MATRICES[:-1]:
        sums = np.ones(len(totals.workers)) @ getattr(totals, name) * (365.25 if name in TIMES else 1)
        labels = CITIES if len(sums) == len(CITIES) else PAIRS
        found |= {f"{name} {label}": round(value, 8) for label, value in zip(labels, sums, strict=True) if value}
    return found


def read(tmp_path, *lines):
    path = tmp_path / "spells.csv"
    path.write_text("\n".join([",".join(COLUMNS), *lines]))
    return read_table(path, SPELLS, "spells")


def test_a_whole_career():
    totals = count(
        ("w", "a", "Paris", 10, 109, 100),
        ("w", "b", "Lyon", 115, 199, 120),
        ("w", "c", "Lille", 300, 349, 90),
        window=(0, 399),
    )
    assert summary(totals) == {
        "waiting Paris": 10,
        "employed Paris": 105,
        "ee_moves Paris>Lyon": 1,
        "ee_wage_sum Paris>Lyon": 120,
        "employed Lyon": 85,
        "separations Lyon": 1,
        "unemployed Lyon": 100,
        "ue_moves Lyon>Lille": 1,
        "employed Lille": 50,
        "separations Lille": 1,
        "unemployed Lille": 50,
    }
    assert totals.notes == ("Gaps under 15 days between employers, counted as employment: 1.",)


@pytest.mark.parametrize(
    ("gap", "limit", "direct"), [(0, 15, True), (14, 15, True), (15, 15, False), (0, 1, True), (1, 1, False)]
)
def test_gap_between_employers(gap, limit, direct):
    rows = ("w", "a", "Paris", 0, 9, 100), ("w", "b", "Lyon", 10 + gap, 29 + gap, 120)
    moved = {"employed Paris": 10 + gap, "ee_moves Paris>Lyon": 1, "ee_wage_sum Paris>Lyon": 120}
    laid_off = {"employed Paris": 10, "unemployed Paris": gap, "separations Paris": 1, "ue_moves Paris>Lyon": 1}
    assert summary(count(*rows, job_to_job_days=limit)) == {"employed Lyon": 20} | (moved if direct else laid_off)


def test_recall_under_the_limit_is_employment_at_the_last_wage():
    totals = count(("w", "a", "Paris", 0, 9, 100), ("w", "a", "Paris", 100, 119, 120), quantiles=1)
    assert summary(totals) == {"employed Paris": 120}
    assert_allclose(totals.wage_time.toarray()[0, :2] * 365.25, [100, 20])
    assert totals.notes == ("Gaps under 91 days with one employer, counted as employment: 1.",)


def test_recall_at_the_limit_is_unemployment():
    totals = count(("w", "a", "Paris", 0, 9, 100), ("w", "a", "Paris", 101, 120, 120))
    assert summary(totals) == {
        "employed Paris": 30,
        "unemployed Paris": 91,
        "separations Paris": 1,
        "ue_moves Paris>Paris": 1,
    }


def test_yearly_records_are_one_job_entered_at_its_first_wage():
    totals = count(("w", "a", "Paris", 0, 99, 90), ("w", "b", "Paris", 100, 364, 95), ("w", "b", "Paris", 365, 729, 99))
    assert summary(totals) == {"employed Paris": 730, "ee_moves Paris>Paris": 1, "ee_wage_sum Paris>Paris": 95}
    assert totals.notes == ("Spells merged into an earlier spell of the same job: 1.",)


def test_a_transfer_is_job_to_job_within_the_recall_limit():
    totals = count(("w", "a", "Paris", 0, 9, 100), ("w", "a", "Lyon", 60, 69, 120))
    moved = {"ee_moves Paris>Lyon": 1, "ee_wage_sum Paris>Lyon": 120}
    assert summary(totals) == {"employed Paris": 60, "employed Lyon": 10} | moved
    assert "Changes of city with one employer, treated as job to job: 1." in totals.notes


def test_duplicates_count_once():
    totals = count(*[("w", "a", "Paris", 0, 9, 100)] * 3)
    assert summary(totals) == {"employed Paris": 10}
    assert totals.notes == ("Spells dropped as exact duplicates: 2.",)


def test_a_job_inside_another_is_ignored():
    totals = count(("w", "a", "Paris", 0, 49, 100), ("w", "a", "Paris", 50, 99, 100), ("w", "b", "Lyon", 40, 60, 500))
    assert summary(totals) == {"employed Paris": 100}
    assert "Spells dropped because others cover all their days: 1." in totals.notes


def test_a_job_that_outlasts_another_starts_when_that_ends():
    totals = count(("w", "a", "Paris", 0, 49, 100), ("w", "b", "Lyon", 40, 99, 120))
    moved = {"ee_moves Paris>Lyon": 1, "ee_wage_sum Paris>Lyon": 120}
    assert summary(totals) == {"employed Paris": 50, "employed Lyon": 50} | moved
    assert totals.notes == ("Spells shortened because they overlap another: 1.",)


@pytest.mark.parametrize(("end", "wage"), [(5, 500), (9, 50)])
def test_of_jobs_that_begin_together_the_longer_then_the_better_paid_is_kept(end, wage):
    totals = count(("w", "a", "Paris", 0, end, wage), ("w", "b", "Lyon", 0, 9, 100))
    assert summary(totals) == {"employed Lyon": 10}


def test_the_higher_wage_holds_where_spells_of_one_job_overlap():
    totals = count(("w", "a", "Paris", 0, 99, 100), ("w", "a", "Paris", 10, 19, 120), quantiles=1)
    assert_allclose(totals.wage_time.toarray()[0, :2] * 365.25, [90, 10])


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        (None, {"employed Paris": 100}),
        (150, {"employed Paris": 100}),
        (99, {"employed Paris": 100}),
        (98, {"employed Paris": 99, "unemployed Paris": 1, "separations Paris": 1}),
    ],
)
def test_a_spell_that_reaches_the_end_of_the_window_is_censored(end, expected):
    assert summary(count(("w", "a", "Paris", 0, end, 100), window=(0, 99))) == expected


def test_the_default_window_reaches_the_latest_date_even_if_that_is_a_start():
    totals = count(("v", "a", "Paris", 0, None, 100), ("w", "b", "Lyon", 9, None, 100))
    assert summary(totals) == {"employed Paris": 10, "waiting Lyon": 9, "employed Lyon": 1}


def test_a_window_trims_and_drops():
    totals = count(
        ("u", "a", "Paris", 0, 99, 100),
        ("v", "a", "Paris", 0, 49, 100),
        ("v", "b", "Lyon", 120, 300, 100),
        ("w", "a", "Paris", 0, 99, 100),
        ("w", "b", "Lille", 100, 199, 100),
        window=(100, 199),
    )
    assert totals.workers == ("v", "w")
    assert summary(totals) == {"waiting Lyon": 20, "employed Lyon": 80, "employed Lille": 100}
    assert totals.notes == (
        "Spells dropped as outside the window: 3.",
        "Spells trimmed to the window: 1.",
        "Workers dropped for having no job in the window: 1.",
    )


def test_a_job_after_the_window_shows_that_a_gap_was_short():
    totals = count(("w", "a", "Paris", 0, 95, 100), ("w", "b", "Lyon", 105, 200, 100), window=(0, 99))
    assert summary(totals) == {"employed Paris": 100}


def test_rows_are_workers_in_order_of_id():
    totals = count(("9", "a", "Paris", 0, 9, 100), ("10", "a", "Lyon", 10, 29, 100))
    assert totals.workers == ("10", "9")
    assert_allclose(np.array([3, 1]) @ totals.employed * 365.25, [10, 60, 0])
    assert totals.ee_moves.nnz == totals.ue_moves.nnz == 0


def test_wage_edges_weight_by_time_and_close_bins_on_the_right():
    rows = ("u", "a", "Lyon", 0, 9, 100), ("v", "a", "Lyon", 0, 19, 200), ("w", "a", "Lyon", 0, 9, 300)
    totals = count(*rows, quantiles=3)
    assert_array_equal(totals.wage_edges, [[np.nan] * 3, [100, 200, 200], [np.nan] * 3])
    assert_allclose(totals.wage_time.sum(axis=0).reshape(3, 4) * 365.25, [[0] * 4, [10, 20, 0, 10], [0] * 4])


def test_reads_a_file_and_ignores_times_of_day(tmp_path):
    table = read(tmp_path, "007,a,Paris,2002-01-01 17:00,2002-01-01 09:00,100", "007,b,Lyon,2002-01-02,,120")
    totals = count_spells(table, CITIES)
    assert totals.workers == ("007",)
    moved = {"ee_moves Paris>Lyon": 1, "ee_wage_sum Paris>Lyon": 120}
    assert summary(totals) == {"employed Paris": 1, "employed Lyon": 1} | moved


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("w,a,Paris,2002-03-02,2002-03-01,100", "line 3: end 2002-03-01 is before start 2002-03-02"),
        ("w,a,Pariss,2002-03-02,2002-04-01,100", "line 3: city 'Pariss' is not in"),
        ("w,a,Paris,2002-03-02,2002-04-01,0", "line 3: wage is 0"),
        ("w,a,Paris,2002-03-02,9999-12-31,100", "line 3: 9999-12-31 is far in the future"),
    ],
)
def test_a_bad_row_is_named(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        count_spells(read(tmp_path, "v,a,Paris,2002-01-01,2002-01-31,100", line), CITIES)


def test_a_window_makes_a_placeholder_end_harmless(tmp_path):
    totals = count_spells(read(tmp_path, "w,a,Paris,2002-01-01,9999-12-31,100"), CITIES, window=(day(0), day(9)))
    assert summary(totals) == {"employed Paris": 10}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"job_to_job_days": 0}, "job_to_job_days is 0"),
        ({"recall_days": -1}, "recall_days is -1"),
        ({"quantiles": 2.5}, "quantiles is 2.5"),
        ({"window": (5, 4)}, "ends on 2002-01-05, before it starts on 2002-01-06"),
        ({"window": (10, 20)}, "no spell from 2002-01-11 to 2002-01-21"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        count(("w", "a", "Paris", 0, 9, 100), **options)


@st.composite
def spell(draw):
    start = draw(st.integers(0, 60))
    ids = (draw(st.sampled_from(choices)) for choices in ("vw", "abc", CITIES[:2]))
    return *ids, start, start + draw(st.integers(0, 25)), draw(st.sampled_from([100, 110, 120]))


panels = st.lists(spell(), min_size=1, max_size=14)
repeatable = settings(derandomize=True, deadline=None, max_examples=60, database=None)
LIMITS = {"job_to_job_days": 3, "recall_days": 8}


def assert_same(one, other):
    assert one.workers == other.workers
    assert_array_equal(one.wage_edges, other.wage_edges)
    for name in MATRICES:
        assert_array_equal(getattr(one, name).toarray(), getattr(other, name).toarray(), err_msg=name)


@repeatable
@given(panels, st.integers(0, 30), st.integers(0, 30))
def test_time_adds_up_to_the_window_and_moves_to_separations(rows, before, after):
    totals = count(*rows, window=(rows[0][3] - before, rows[0][3] + after), **LIMITS)
    assert_allclose(sum(getattr(totals, name).sum(axis=1) for name in TIMES) * 365.25, before + after + 1)
    assert_allclose(totals.wage_time.toarray().reshape(-1, 3, 18).sum(axis=2), totals.employed.toarray())
    assert set(totals.separations.sum(axis=1) - totals.ue_moves.sum(axis=1)) <= {0, 1}


@repeatable
@given(panels, st.data())
def test_row_order_changes_nothing(rows, data):
    one, other = count(*rows, **LIMITS), count(*data.draw(st.permutations(rows)), **LIMITS)
    assert_same(one, other)
    assert one.notes == other.notes


@repeatable
@given(panels, st.integers(2, 20))
def test_splitting_spells_changes_nothing(rows, length):
    split = [
        (*ids, first, min(first + length - 1, end), wage)
        for *ids, start, end, wage in rows
        for first in range(start, end + 1, length)
    ]
    assert_same(count(*rows, **LIMITS), count(*split, **LIMITS))


def calendar(rows):
    """Return one worker's (day, employer, city, wage) for each day worked, by the rules applied one day at a time."""
    pay = {}
    for _, employer, city, start, end, wage in sorted(rows, key=lambda row: row[5]):
        pay.setdefault((employer, CITIES.index(city)), {}).update(dict.fromkeys(range(start, end + 1), wage))
    jobs = []
    for (employer, city), wages in pay.items():
        for _, run in groupby(enumerate(sorted(wages)), lambda item: item[1] - item[0]):
            days = [today for _, today in run]
            jobs.append((days[0], -days[-1], -max(wages[today] for today in days), employer, city, days))
    held = {}
    for *_, employer, city, days in sorted(jobs, reverse=True):
        held |= {today: (today, employer, CITIES[city], pay[employer, city][today]) for today in days}
    return sorted(held.values())


@repeatable
@given(panels)
def test_agrees_with_a_count_day_by_day(rows):
    expected = Counter()
    for worker in {row[0] for row in rows}:
        days = calendar([row for row in rows if row[0] == worker])
        expected.update(f"employed {city}" for _, _, city, _ in days)
        expected[f"waiting {days[0][2]}"] += days[0][0]
        expected.update({f"unemployed {days[-1][2]}": 99 - days[-1][0], f"separations {days[-1][2]}": 1})
        for (before, old, origin, _), (today, new, destination, wage) in pairwise(days):
            gap, pair = today - before - 1, f"{origin}>{destination}"
            if gap >= LIMITS["recall_days" if old == new else "job_to_job_days"]:
                expected.update({f"unemployed {origin}": gap, f"separations {origin}": 1, f"ue_moves {pair}": 1})
                continue
            expected[f"employed {origin}"] += gap
            if (old, origin) != (new, destination):
                expected.update({f"ee_moves {pair}": 1, f"ee_wage_sum {pair}": wage})
    assert summary(count(*rows, window=(0, 99), **LIMITS)) == +expected
