"""Delimited text in many dialects and encodings, through each of the three parsers."""

import gzip
import io
import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from imuq.errors import ImuqError
from imuq.readers.formats import delimited, files
from tests.tables import HEADER, lines, read, save, wobble

T, GYRO = wobble(300)
LINES = lines(T, GYRO)
TEXT = "\n".join(LINES) + "\n"
BODY = TEXT.partition("\n")[2]


@pytest.fixture(params=["cell by cell", "plain", "general"])
def log(request, tmp_path, monkeypatch):
    """Writes a log, to be read by each of the parsers; by the bulk ones, in several chunks."""
    if request.param != "cell by cell":
        monkeypatch.setattr(delimited, "SMALL_BYTES", 64)
        monkeypatch.setattr(files, "CHUNK_BYTES", 4093)
    if request.param == "general":
        monkeypatch.setattr(delimited, "parse_plain", lambda *_: None)
    return lambda content, name="log.csv": save(tmp_path / name, content)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def aligned(line):
    return "".join(f"{cell:>14}" for cell in line.split(","))


DIALECTS = {
    "plain": TEXT,
    "semicolons": TEXT.replace(",", ";"),
    "tabs": TEXT.replace(",", "\t"),
    "tabs that line names up": TEXT.replace(",", "\t").replace("\t", "\t\t", 2),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", " "),
    "aligned": "\n".join(map(aligned, LINES)) + "\n",
    "comma and space": TEXT.replace(",", ", "),
    "decimal comma": TEXT.replace(",", ";").replace(".", ","),
    "decimal comma and spaces": TEXT.replace(",", " ").replace(".", ","),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', TEXT),
    "quoted decimal comma": re.sub(r"[^,\n]+", lambda m: f'"{m[0].replace(".", ",")}"', TEXT),
    "unicode minus": TEXT.replace("-", "−"),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "crcrlf": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT.rstrip(),
    "dos end of file": TEXT + "\x1a",
    "title": "Walk 3, left foot, Tuesday\n\n" + TEXT,
    "padded title": "Walk 3,,,\nOperator,A,,\n,,,\n" + TEXT,
    "comments": "# 1, 2, 3, 4\n// more\n" + TEXT.replace("\n1.000000", "\n# turn\n1.000000"),
    "sep": "sep=;\n" + TEXT.replace(",", ";"),
    "matrix above": "Calibration\n1,0,0,0\n0,1,0,0\n0,0,1,0\n" + TEXT,
    "hash header": "# " + TEXT,
    "percent header": "%" + TEXT,
    "units row": "time,gx,gy,gz\ns,rad/s,rad/s,rad/s\n" + BODY,
    "two rows": "Time (s),Gyro (rad/s),,\n,X,Y,Z\n" + BODY,
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing everywhere": TEXT.replace("\n", ",,\n"),
    "blank rows": TEXT.replace("0\n", "0\n\n,,,\n"),
    "upper case": TEXT.upper(),
    "index column": "\n".join(f"{i - 1 if i else ''},{line}" for i, line in enumerate(LINES)),
    "text column": "\n".join(f'{line},"a, {"b" * (i % 7)}"' for i, line in enumerate(LINES)),
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped({"Accelerometer.csv": "", "Gyroscope.csv": TEXT, "meta/time.csv": ""}),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_and_encoding_gives_the_same_samples(log, name):
    samples, report = read(log(DIALECTS[name]))
    assert_allclose(samples.t, T, atol=1e-12)
    assert_allclose(samples.gyro, GYRO, atol=1e-12)
    assert not report.warnings


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", "Zeit (µs),gx (°/s),gy (°/s),gz (°/s)"),
        ("mac_roman", "t (µs),gx (°/s),gy (°/s),gz (°/s)"),
        ("cp437", "t (µs),gx (°/s),gy (°/s),gz (°/s)"),
        ("gbk", "时间(us),角速度X(°/s),角速度Y(°/s),角速度Z(°/s)"),
    ],
)
def test_headers_in_legacy_code_pages_give_their_units(log, encoding, header):
    text = "\n".join(lines(T * 1e6, GYRO, header=header))
    samples, _ = read(log(text.encode(encoding)))
    assert_allclose(samples.t, T, atol=1e-12)
    assert_allclose(samples.gyro, np.radians(GYRO))


def test_thousands_separators_are_ignored(log):
    rows = [f'"{t * 1000:,.1f}",{x},{y},{z}' for t, (x, y, z) in zip(T, GYRO, strict=True)]
    samples, _ = read(log(["time (ms),gx,gy,gz", *rows]))
    assert_allclose(samples.t, T)


@pytest.mark.parametrize(
    "bad",
    [
        "2.0,nan,0.1,0.1",
        "2.0,,0.1,0.1",
        "2.0,ovf,0.1,0.1",
        "2.0,0.1.2,0.1,0.1",
        "2.0,inf,0.1,0.1",
        "2.0,1e9,0.1,0.1",
        "2.0,0.1\0\0\x007,0.1,0.1",
        '2.0,"0.1,0.1,0.1',
        "oops,0.1,0.1,0.1",
        "2.0,0.1",
        "2.0,0.1,0.12.01,0.1,0.1,0.1",
        "Sensor restarted",
        HEADER,
    ],
)
def test_a_bad_row_is_left_out_and_named(log, bad):
    samples, report = read(log([*LINES[:201], bad, *LINES[202:250], bad, *LINES[251:]]))
    assert_allclose(samples.gyro, np.delete(GYRO, [200, 249], axis=0))
    (warning,) = report.warnings.values()
    assert "line 202 " in warning.message
    assert warning.count == 2


@pytest.mark.parametrize("cut", [2, 4, 8, 9, 10, 15, 30])
@pytest.mark.parametrize("tail", ["", "\0" * 100_000], ids=["", "zeros"])
def test_a_cut_last_line_is_never_a_sample(log, cut, tail):
    samples, report = read(log(TEXT[:-cut] + tail))
    assert len(samples) == len(T) - 1
    assert "line 301" in report.warnings["cut line"].message


@pytest.mark.parametrize("form", ["{}{:09d}", "{}.{:09d}"])
def test_unix_time_keeps_its_nanoseconds(log, form):
    nanoseconds = 3_000_001 * np.arange(300) + 7
    rows = [form.format(1_700_000_000, n) + ",0.1,0.2,0.3" for n in nanoseconds]
    rows[200] = ",0.1,0.2,0.3"
    samples, _ = read(log(["timestamp,gx,gy,gz", *rows]))
    assert samples.origin == 1_700_000_000
    assert_array_equal(np.rint(samples.t * 1e9), np.delete(nanoseconds, 200))


@pytest.mark.parametrize("form", ["{:.6f}", "{:.6e}"])
def test_only_odd_lines_leave_the_fast_path(tmp_path, monkeypatch, form):
    parsed_by_cell = []
    parse = delimited.parse_lines
    monkeypatch.setattr(
        delimited, "parse_lines", lambda *a: parsed_by_cell.extend(a[1]) or parse(*a)
    )
    rows = lines(*wobble(20_000), form=form)
    rows[5000::5000] = ["junk"] * 4
    assert len(read(save(tmp_path / "log.csv", rows))[0]) == 19_996
    assert parsed_by_cell == ["junk"] * 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        (HEADER + "\n", "no rows"),
        (bytes(range(256)) * 20, "is binary"),
        ("1," * 40_000, "over 65,536 bytes"),
        (("1," * 2500 + "1\n") * 3, "limit is 2,000"),
        ("words\n" * 2500 + TEXT, "first 2,000 lines"),
        (TEXT.replace(".", ","), "decimal mark"),
        (gzip.compress(TEXT.encode())[:-200], "Cannot unpack"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "--topic"),
        (zipped({"[Content_Types].xml": ""}), "workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    with pytest.raises(ImuqError, match=cause):
        read(save(tmp_path / "log.csv", content))


def test_topic_chooses_a_file_in_a_zip(tmp_path):
    path = save(tmp_path / "export.zip", zipped({"a.csv": "\n".join(LINES[:9]), "b.csv": TEXT}))
    assert len(read(path, topic="b.csv")[0]) == len(T)
