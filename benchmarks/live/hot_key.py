"""On one hot key with a slow upstream, does early refresh keep clients from waiting at expiry?"""

from benchmarks.live.stage import Options, new_stage
from benchmarks.live.traffic import body_of, drive, require_success
from benchmarks.support.client import request, send_once
from benchmarks.support.command import together
from benchmarks.support.origin import Answer, Question
from benchmarks.support.report import Report, table

_LATENCY, _LIFETIME, _RATE = 0.3, 3, 300


def _answer(question: Question) -> Answer:
    return Answer(body_of(question.target), f"Cache-Control: max-age={_LIFETIME}\r\n", delay=_LATENCY)


async def _measure(instances: int, seconds: float, seed: int) -> dict[str, float]:
    async with new_stage(_answer, {}, instances) as stage:
        await send_once(stage.instances[0].port, request("/hot"))
        visits = await drive(stage.instances, _RATE, seconds, lambda: ("GET", "/hot"), seed)
    require_success(visits)
    return {
        "requests": len(visits),
        "waited": sum("; hit" not in visit.response.cache_status for visit in visits if visit.response),
        "longest": max(visit.delay for visit in visits),
        "calls_per_lifetime": (stage.origin.calls - 1) * _LIFETIME / seconds,
    }


async def run(name: str, options: Options, report: Report) -> None:
    seconds, cases = options.seconds or 30, {"one instance": 1, "three instances": 3}
    runs = await together(*(_measure(instances, seconds, options.seed) for instances in cases.values()))
    report.figures[name] = results = dict(zip(cases, runs, strict=True))

    rows = []
    for case, each in results.items():
        waited, calls = each["waited"], each["calls_per_lifetime"]
        rows.append([case, f"{each['requests']:,}", waited, f"{1e3 * each['longest']:.0f}", f"{calls:.2f}"])
        report.target(f"{name}, {case}: no client waits", str(waited), not waited)
        report.target(f"{name}, {case}: at most 3 calls a lifetime", f"{calls:.2f}", calls <= 3)
    note = (
        f"An upstream that takes {1e3 * _LATENCY:.0f} ms and states {_LIFETIME} s; {_RATE} requests a second "
        f"for {seconds:g} s after the first fetch. A client waited if its answer was not a hit."
    )
    table(name, ["Fleet", "Requests", "Waited", "Longest, ms", "Calls a lifetime"], rows, note)
