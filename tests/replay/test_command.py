import random
import sys

import pytest

from benchmarks.model_workloads import poisson
from proxy.cli.main import main


def test_pooled_beats_hindsight_within_the_budget(log, replay):
    report = replay(log(poisson(random.Random(1), 20_000)), "--policy", "pooled", "--budget", "10%")
    assert (report["requests"], report["keys"], report["budget"]) == (20_000, 100, 0.1)
    assert 0.07 < report["stale_share"] < 0.11
    assert report["reported_stale_share"] == pytest.approx(report["stale_share"], rel=0.15)
    assert 0.095 < report["best_fixed_ttl"]["stale_share"] <= 0.1
    assert report["upstream_calls"] < 0.85 * report["best_fixed_ttl"]["upstream_calls"]


def test_the_baselines_on_a_log_that_can_be_worked_by_hand(log, replay):
    report = replay(log((n, "/a", n > 0) for n in range(12)), "--budget", "25%")
    # A TTL of 4 s fetches at 0, 4 and 8, and is stale at 1, 2 and 3.
    assert report["best_fixed_ttl"] == {
        "ttl": pytest.approx(4, rel=0.01),
        "upstream_calls": 3,
        "stale_share": 0.25,
    }
    # A fifth of the age passes 1 s only at 7: it serves 8 and 10.
    assert report["age_fraction"] == {"fraction": 0.2, "upstream_calls": 10, "stale_share": 0}


def test_the_policy_sees_only_the_versions_that_it_fetches(log, replay):
    times = [n / 100 for n in range(3)] + list(range(10, 500))
    calm = replay(log((t, "/a", 0) for t in times))
    hidden = replay(log((t, "/a", int(t == 0.01)) for t in times))
    assert (calm["stale_share"], hidden["stale_share"]) == (0, 1 / len(times))
    for figure in ("upstream_calls", "reported_stale_share"):
        assert hidden[figure] == calm[figure]


def test_routes_and_keys_follow_the_config(log, replay, tmp_path):
    (config := tmp_path / "c.yaml").write_text(
        "routes:\n- {path: /cart, mode: bypass}\n- {path: '/p/{id}', budget: 1%, query_drop: [utm]}\n"
    )
    rows = [(n, target, 0) for n in range(300) for target in ("/cart", f"/p/1?utm={n}", "/other/7")]
    report = replay(log(rows), "--config", config)
    routes = {route["route"]: route for route in report["routes"]}
    assert report["keys"] == 2
    assert routes["/cart"]["upstream_calls"] == 300 < report["best_fixed_ttl"]["upstream_calls"]
    assert routes["/other/{id}"]["upstream_calls"] < routes["/p/{id}"]["upstream_calls"] < 300


def test_routes_that_turn_out_to_be_identifiers_are_folded(log, replay):
    names = [a + b for a in "ghijklmn" for b in "aeiou"]
    report = replay(log((n, f"/users/{name}", 0) for n in range(5) for name in names))
    assert [(route["route"], route["requests"]) for route in report["routes"]] == [("/users/{id}", 200)]


def test_text_and_plot(log, capsys, tmp_path):
    assert main(["replay", log(poisson(random.Random(1), 1000)), "--plot", str(tmp_path / "p.svg")]) == 0
    out = capsys.readouterr().out
    assert out.startswith("1,000 requests for ")
    assert "best fixed TTL" in out
    assert "upstream calls, % of requests" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([], [], "has no requests"),
        ([("x", "/a", 1)], [], "line 2"),
        ([], ["--plot", "p.bmp"], "must end in"),
        ([], ["--plot", "nowhere/p.png"], "no directory"),
        ([], ["--plot", "p.png"], f"{sys.executable} -m pip install matplotlib"),
    ],
)
def test_a_mistake_gets_one_line(log, capsys, monkeypatch, rows, options, message):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["replay", log(rows), *options]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_each_policy_stands_beside_the_fixed_ttl_that_keeps_its_promise(log, replay):
    # One key in five changes every 20 s: the overall share can hide it, and a promise for each key cannot.
    path = log((n, f"/a/{key}", 0 if key else n // 20) for n in range(600) for key in range(5))
    per_key, pooled = replay(path), replay(path, "--policy", "pooled")
    assert per_key["policies"] == pooled["policies"]
    for name, report in (("per-key", per_key), ("pooled", pooled)):
        figures = ("upstream_calls", "stale_share", "reported_stale_share", "busy_keys_within_twice_budget")
        assert all(report[figure] == report["policies"][name][figure] for figure in figures)
        assert report["best_fixed_ttl"] == report["policies"]["pooled"]["best_fixed_ttl"]
    strict, loose = per_key["policies"].values()
    assert (strict["busy_keys_kept_by_fixed_ttl"], loose["busy_keys_kept_by_fixed_ttl"]) == (5, 4)
    assert strict["best_fixed_ttl"]["ttl"] < loose["best_fixed_ttl"]["ttl"]


def test_the_text_has_the_rate_and_keeps_the_logs_words_from_the_terminal(tmp_path, capsys):
    (path := tmp_path / "\x1b[2J.log").write_text(
        'oops\n::1 - - [08/Mar/2026:20:00:02 +0000] "GET /a HTTP/1.1" 200 5\n'
    )
    assert main(["replay", str(path), "--upstream-rate", "9/s"]) == 0
    out = capsys.readouterr().out
    assert "9/s holds the budget" in out
    assert "The size stood in for the version" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("digits", "change_every", "is_noted"), [(0, 5, True), (3, 5, False), (0, 200, False)]
)
def test_whole_seconds_are_noted_where_ttls_are_as_short(log, replay, digits, change_every, is_noted):
    times = [round(n / 7, digits) for n in range(3000)]
    report = replay(log((time, "/a", int(time / change_every)) for time in times))
    assert any("whole seconds" in note for note in report["notes"]) == is_noted
