from datetime import UTC, datetime

import pytest

from proxy.errors import UserError

MOMENT = datetime(2026, 3, 8, 20, 0, 2, tzinfo=UTC).timestamp()


@pytest.fixture
def times_of(log_of):
    def read(*times, time_format=None):
        text = "time\tkey\tversion\n" + "".join(f"{time}\t/a\tx\n" for time in times)
        return [row.time for row in log_of(text, time_format=time_format)]

    return read


@pytest.mark.parametrize(
    "time",
    [
        "2026-03-08T20:00:02.000000000Z",
        "2026-03-08 20:00:02 UTC",
        "2026-03-08 21:00:02 +0100 CET",
        "20260308T200002Z",
        "2026/03/08 20:00:02",
        "8 Mar 2026 20:00:02",
        "08.03.2026 20:00:02",
        "8.3.26, 20:00:02",
        "08/Mar/2026:14:30:02 -0530",
        "[08/Mar/2026:20:00:02 +0000]",
        "08-MAR-26 8:00:02 pm",
        "Sun, 08 Mar 2026 20:00:02 GMT",
        "Sun Mar  8 20:00:02 UTC 2026",
        "Sun Mar 08 2026 21:00:02 GMT+0100 (Central European Standard Time)",
        "March 8th, 2026 at 8:00:02\u202fPM",
        "Mar 8, 2026 @ 20:00:02.000",
        "1773000002000",
        "1773000002000000",
        "1773000002000000000",
        "1,773,000,002.00",
        "1.773.000.002,00",
        "1 773 000 002",
    ],
)
def test_the_spellings_of_one_moment(times_of, time):
    assert times_of(time) == [pytest.approx(MOMENT, abs=1e-3)]


@pytest.mark.parametrize(
    ("times", "time_format"),
    [
        (["08/03/2026 20:00:02", "13/03/2026 20:00:02"], None),
        (["3/8/26 8:00:02 PM", "3/13/26 8:00:02 PM"], None),
        (["13-03-2026 20:00:02", "08-03-2026 20:00:02"], None),
        (["08/03/2026 20:00:02"], "day-first"),
        (["03/08/2026 20:00:02"], "month-first"),
        (["46089.8333564815"], "days"),
        (["46089,8333564815"], "days"),
        (["20260308200002"], "%Y%m%d%H%M%S"),
    ],
)
def test_another_row_or_the_user_settles_a_doubt(times_of, times, time_format):
    assert times_of(*times, time_format=time_format)[0] == MOMENT


def test_another_file_settles_the_order_of_a_date(log_of):
    log = log_of(*(f"time,key,version\n{day}/03/2026 20:00:02,/a,x\n" for day in (8, 13)))
    assert [row.time for row in log] == [MOMENT, MOMENT + 5 * 86400]
    assert log.notes() == ["Dates were read day-first."]


@pytest.mark.parametrize(
    ("times", "time_format"),
    [([46089.83, 49689.5], None), ([0.5, 46089.83], None), ([46089.83, 46090.1], "seconds")],
)
def test_seconds_that_pass_the_day_numbers_stay_seconds(times_of, times, time_format):
    assert times_of(*times, time_format=time_format) == times


@pytest.mark.parametrize(
    ("times", "time_format", "message"),
    [
        (["46089.83", "46090.1"], None, "46089.83 may be .* day numbers; add --time-format days"),
        (["46089.8333565", "46189.25"], None, "day numbers"),
        (["08/03/2026 20:00", "09/03/2026 20:00"], None, "line 2: .* --time-format day-first"),
        (
            ["13/03/2026 20:00", "03/14/2026 20:00"],
            None,
            "line 3: .* not day-first, as '13/03/2026 20:00' is",
        ),
        (["13/03/2026 20:00"], "month-first", "line 2: .* not month-first"),
        (["30 Feb 2026 20:00"], None, "line 2: the time"),
        (["8 Mar 2026 25:00"], None, "line 2: the time"),
        (["8 Mar 2026 20:00 CST"], None, "line 2: the time"),
        (["20:00:02"], None, "line 2: the time"),
        (["20260308200002"], None, "line 2: .* too large; .* --time-format"),
        ([""], None, "line 2: the time ''"),
        (["1"], "%Y", "line 2: .* does not fit"),
        (["1"], "excel", "expected seconds, "),
    ],
)
def test_a_doubt_is_named_with_its_fix(times_of, times, time_format, message):
    with pytest.raises(UserError, match=message):
        times_of(*times, time_format=time_format)
