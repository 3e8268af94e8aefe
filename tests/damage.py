"""Seeded damage to simulated files of every format. Each must be read, or refused with casgrey's own error."""

import bz2
import datetime as dt
import gzip
import hashlib
import io
import json
import os
import random
import re
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import simulated
import xlwt
from scipy.io import savemat

import casgrey as cg
from casgrey.studies import stored

TOKENS = [
    b"\n",
    b",",
    b";",
    b'"',
    b"\t",
    b"\x00",
    b"-",
    b".",
    b":",
    b"9" * 30,
    b"1e999",
    b"nan",
    b"\xff\xfe",
    b"/",
    b" ",
]
ODD = [None, -1, 0, 2, 10**9, 10**30, 1e308, -1e308, 0.5, "", "nan", "x", True, [], {}, [[]], [None], {"node": 10**9}]

NOT_ALONE = ("Building", "FedBatchMonod")  # one has several models, and the other needs a neighbour
KEYWORD = re.compile(rb'[();=]|".*"|model|end|equation|algorithm|function|for|in|loop|if|then|else|annotation')
MODELS = Path(__file__).parents[1] / "models"
VALUES = [
    b"0",
    b"-1",
    b"1e999",
    b"99999",
    b"0.5",
    b"true",
    b'"x"',
    b"time",
    b"{1, 2}",
    b"[1; 2]",
    b"fill(0, 0)",
    b"1:3",
]
LIBRARY_PARTS = """
model Parts
  connector Port Real p; flow Real m; stream Real h; end Port;
  connector In = input Real;
  expandable connector Bus end Bus;
  type Mode = enumeration(off, on);
  operator record Z Real a; operator function '+' input Z p, q; output Z r = Z(p.a + q.a); end '+'; end Z;
  function search input Real x[:], at; output Integer k = 1; algorithm
    while k < size(x, 1) loop if x[k] > at then break; end if; k := k + 1; end while;
  end search;
  model Source In m; Port port(h=2); equation port.m = -m; end Source;
  model Tank
    parameter Real tau(fixed=false); Port port(p=1, h=h); Real h, U = tau*h;
  initial equation
    tau = 3; h = 1; assert(tau > 0, "tau is " + String(tau, significantDigits=2));
  equation
    der(U) = port.m*actualStream(port.h);
  end Tank;
  Modelica.Blocks.Tables.CombiTable1Ds curve(u=time, table=[0, 1; 1, 3; 2, 4], smoothness=2);
  Modelica.Blocks.Tables.CombiTable2Ds map(u1=time, u2=1, table=[0, 1, 2; 1, 3, 4; 2, 4, 6]);
  Source source[2]; replaceable Tank tank; Bus bus;
  Z z = Z(time) + Z(1);
  Real y = search({1, 2, 3}, time) + (if String(Mode.on) == "on" then sum(i for i in 1:2) else 0);
equation
  connect(curve.y[1], bus.m[1]); connect(map.y, bus.m[2]); connect(bus.m, source.m);
  for i loop connect(source[i].port, tank.port); end for;
end Parts;
"""


def tables(folder):
    """The bytes of a small table in each format."""
    t = np.arange(24.0)
    frame = pd.DataFrame({"time": t, "u": t % 3, "y": np.sin(t).round(3)})
    stamped = frame.assign(time=[dt.datetime(2024, 3, 30, 12) + dt.timedelta(hours=k) for k in t])
    rows = frame.to_csv(index=False, header=False)
    texts = [
        frame.to_csv(index=False),
        stamped.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        stamped.melt("time", var_name="tag").to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S+01:00"),
        '"TOA5","site"\n"TIMESTAMP","u","y"\n"TS","V","K"\n"","Smp","Avg"\n'
        + stamped.to_csv(index=False, header=False),
        "Year,Month,Day,Hour,y\n" + "".join(f"2024,1,2,{k + 1},{k / 7:.2f}\n" for k in range(24)),
        "Date/Time,y\n" + "".join(f" 01/01  {k + 1:02}:00:00,{k / 7:.2f}\n" for k in range(24)),
        "t1,u,t2,y\n" + "".join(f"{k},{k % 3},{k + 0.5},{k / 7:.2f}\n" for k in range(24)),
        "#1\ndouble table(24,3)\n# time u y\n" + rows.replace(",", " "),
        "X,CH1,Start,Increment,\nSequence,Volt,-1e-3,1e-4\n" + "".join(f"{k},{k / 7:.2f},\n" for k in range(24)),
        "LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\tNo\n***End_of_Header***\n\nChannels\t1\nX0\t0\n"
        "Delta_X\t0.1\n***End_of_Header***\nX_Value\ty\tComment\n" + "".join(f"\t{k / 7:.2f}\n" for k in range(24)),
    ]
    found = [text.encode() for text in texts]
    found += [texts[1].encode("utf-16"), gzip.compress(found[0], mtime=0), bz2.compress(found[0])]

    def add(write):
        write(stream := io.BytesIO())
        found.append(stream.getvalue())

    def archive(stream):
        with zipfile.ZipFile(stream, "w") as file:
            file.writestr("log.csv", found[0])

    def old_workbook(stream):
        sheet = (book := xlwt.Workbook()).add_sheet("log")
        for (i, j), cell in np.ndenumerate(np.vstack([frame.columns, frame.astype(object)])):
            sheet.write(i, j, cell)
        book.save(stream)

    def hierarchy(stream):
        with h5py.File(stream, "w") as file:
            for name in frame:
                file[f"run/{name}"] = frame[name]

    for write in (archive, old_workbook, hierarchy, stamped.to_parquet, lambda to: stamped.to_excel(to, index=False)):
        add(write)
    for compressed in (False, True):
        add(lambda to, on=compressed: savemat(to, {"log": frame.to_dict("list")}, do_compression=on))
    return found


def fits(folder):
    model = simulated.lag(sigma=0.1)
    data = simulated.measured(model, simulated.steps(30))
    for method in ("ml", "ekf", "pem", "amle"):
        cg.fit(model, data, method).save(folder / "fit.json")
        yield (folder / "fit.json").read_bytes()


def journals(folder):
    model = simulated.lag()
    data = simulated.measured(model, simulated.steps(30))
    cg.bootstrap(cg.fit(model, data), 3, seed=0, out=folder / "0.jsonl")
    cg.stepwise(model, data, out=folder / "1.jsonl")
    cg.compare(model, data, ["oe", "ml"], out=folder / "2.jsonl")
    cg.compare(model, data, ["ml"], n=2, seed=0, out=folder / "3.jsonl")
    cg.batch(model, [data, data], out=folder / "4.jsonl")
    return [(folder / f"{k}.jsonl").read_bytes() for k in range(5)]


def models(folder):
    """The Modelica text of the shipped models, and of one with the parts that libraries use."""
    yield from (path.read_bytes() for path in sorted(MODELS.glob("*.mo")) if path.stem not in NOT_ALONE)
    yield LIBRARY_PARTS.encode()
    yield from (path.read_bytes() for path in sorted(Path(os.environ.get("MORE_MODELS", folder)).rglob("*.mo")))


def reworded(content, rng):
    """Words swapped for others of their kind, so that most of it still parses."""
    words = re.findall(rb'"[^"]*"|\w+(?:\.\d+)?|\s+|.', content)
    places = [k for k, word in enumerate(words) if not word.isspace() and not KEYWORD.fullmatch(word)]
    for _ in range(rng.choice([1, 1, 2, 3])):
        k = rng.choice(places)
        if words[k][:1].isdigit():
            words[k] = rng.choice(VALUES)
        elif words[k][:1].isalpha():
            words[k] = rng.choice([words[j] for j in places if words[j][:1].isalpha()] + VALUES)
        else:
            words[k] = rng.choice([b"", b"+", b"*", b"^", b":", b",", b"==", b"<", b".*", words[k] + b"-"])
    return b"".join(words)


def read_model(path):
    cg.load_model(path.replace(path.with_suffix(".mo")))._system()


def garbled(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 1, 1, 4, 40])
        choices = [b"", rng.choice(TOKENS), rng.randbytes(end - start), content[start:end] * rng.choice([2, 300])]
        content = content[:start] + rng.choice(choices) + (content[end:] if rng.random() < 0.95 else b"")
    return content


def edited(document, rng):
    """One value, at any depth, replaced or removed."""
    parent, key = document, rng.choice(list(document))
    while isinstance(child := parent[key], dict | list) and child and rng.random() < 0.85:
        parent, key = child, rng.choice(list(child) if isinstance(child, dict) else range(len(child)))
    if rng.random() < 0.15:
        del parent[key]
    else:
        parent[key] = rng.choice(ODD)
    return document


def edited_fit(content, rng):
    """With a checksum that matches, so that the edit gets past it."""
    document = edited({key: value for key, value in json.loads(content).items() if key != "checksum"}, rng)
    digest = hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
    return json.dumps({**document, "checksum": f"sha256:{digest}"}).encode()


def edited_journal(content, rng):
    if rng.random() < 0.2:
        return garbled(content, rng)
    lines = content.splitlines()
    k = rng.randrange(len(lines))
    lines[k] = json.dumps(edited(json.loads(lines[k]), rng)).encode()
    return b"\n".join([*lines, b""])


def read_table(path):
    times = cg.read_data(path).frame.index
    assert times.is_monotonic_increasing and times.is_unique and np.isfinite(times).all()


# For each kind: what makes the sound files, what damages one, and what a user does with it.
KINDS = {
    "models": (models, reworded, read_model),
    "tables": (tables, garbled, read_table),
    "fits": (fits, edited_fit, lambda path: str(cg.load_fit(path))),
    "journals": (journals, edited_journal, lambda path: str(stored.load(path))),
}


def outcome(kind, originals, seed, path):
    """Whether the damaged file was "read" or "refused". Any other error is a fault, and is raised."""
    _, spoil, use = KINDS[kind]
    rng = random.Random(seed)
    path.write_bytes(spoil(originals[seed % len(originals)], rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            use(path)
        except cg.CasgreyError:
            return "refused"
    return "read"
