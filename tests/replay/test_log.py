import bz2
import gzip
import lzma

import pytest

from proxy.errors import UserError
from proxy.replay.lines import zstd
from proxy.replay.rows import Row

CSV = "time,key,version\n60,/a,x\n61.5,/b?q=é,y\n"
JSON = (
    '{"time": 60, "key": "/a", "version": "x"}\n{"time": "61.5", "key": "/b?q=é", "version": "y", "n": 1}\n'
)
ROWS = [Row(60, "/a", "x"), Row(61.5, "/b?q=é", "y")]


@pytest.mark.parametrize("text", [CSV, JSON])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zstd.compress])
def test_encodings_and_compressions(log_of, text, encoding, pack):
    assert list(log_of(pack(text.replace("\n", "\r\n").encode(encoding)))) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nTime;Key;Version\n60;/a;x\n61,5;/b?q=é;y\n;;\n",
        "Export of Monday\n\nversion\tstatus\ttime\tkey\nx\t200\t60\t/a\n\ny\t200\t61.5\t/b?q=é",
        '"time", "key", "version",\r"60", "/a", "x",\r"61.5", /b?q=é , y ,\r',
        "time,key,version\n1970-01-01T00:01:00Z,/a,x\n1970-01-01 01:01:01.500+01:00,/b?q=é,y\n",
        "time,key,version\n61.5,/b?q=é,y\n# joined\ntime,key,version\n1970-01-01 00:01,/a,x\n",
    ],
)
def test_logs_as_people_save_them(log_of, text):
    assert list(log_of(text)) == ROWS


def test_a_version_may_start_as_a_comment_does(log_of):
    assert list(log_of("version,time,key\n#7,60,/a\n# a,b,c\n")) == [Row(60, "/a", "#7")]


def test_a_legacy_code_page_keeps_keys_apart(log_of):
    assert list(log_of(JSON.encode("cp1252"))) == ROWS
    rows = list(log_of("time,key,version\n1,/é,x\n2,/è,x\n3,/é,x\n".encode("cp1252")))
    assert rows[0][1] == rows[2][1] != rows[1][1]


@pytest.mark.parametrize("text", [CSV + "62,/c,\n", JSON + '{"time": 62, "key": null, "version": null}\n'])
def test_rows_without_a_version_are_counted(log_of, text):
    log = log_of(text)
    assert (list(log), log.skipped) == (ROWS, 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV + "\nsoon,/c,z\n", "line 5: the time 'soon' is neither"),
        (CSV + "01/02/2024,/c,z\n", "line 4: the date '01/02/2024' may have its day or its month first"),
        (CSV + "nan,/c,z\n", "line 4: the time 'nan' is not a number"),
        (CSV + "1700000000000,/c,z\n", "line 4: .* milliseconds"),
        (CSV + "62,/c\n", "line 4: 2 fields"),
        (CSV + "62,/c?ids=1,2,z\n", "line 4: 4 fields"),
        (CSV + '"1,234",/c,z\n', "line 4: .* thousands or decimals"),
        (CSV + "62,,z\n", "line 4: the key is empty"),
        (CSV + '62,/c,"z\n63,/c,z\n', "line 4: a quote is not closed"),
        (JSON + '{"time": 62\n', "line 3: not a JSON object"),
        (JSON + "[1]\n", "line 3: not a JSON object"),
        (JSON + '{"time": 62, "key": "/c"}\n', "line 3: no version"),
        ("when,url,etag\n1,/a,x\n", "line 1: no time field among when, url, etag; .* --field time=NAME"),
        ("some,other,table\n1,/a,x\n", "line 1: expected a CSV header"),
        (b"", "has no requests"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_fault_is_named(log_of, data, message):
    with pytest.raises(UserError, match=message):
        list(log_of(data))


def test_any_disorder_is_mended(log_of, monkeypatch):
    monkeypatch.setattr("proxy.replay.spool._RUN", 10)
    monkeypatch.setattr("proxy.replay.spool._BLOCK", 3)
    times = [n ^ 3 for n in range(200)] + [150, 5]
    text = "time,key,version\n" + "".join(f"{time},/a,x\n" for time in times)
    assert [row.time for row in log_of(text)] == sorted(times)
