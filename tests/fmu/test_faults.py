"""Files that are no sound FMUs, and FMUs that fail as they run."""

import sys
import zipfile

import numpy as np
import pytest

import casgrey as cg
from casgrey.importers.fmu import process
from casgrey.importers.fmu.archive import Archive
from casgrey.importers.fmu.description import describe

XML = "modelDescription.xml"
FMI_1 = '<fmiModelDescription fmiVersion="1.0" numberOfContinuousStates="0"><ModelVariables/></fmiModelDescription>'


@pytest.mark.parametrize(
    ("fault", "interface", "message"),
    [
        ("crash", "me", r"crashed \(segmentation fault.*with R = 3 and"),
        ("exit", "cs", "crashed .*status 3"),
        ("hang", "me", "hung.*CASGREY_FMU_TIMEOUT"),
        ("error", "me", 'reported an error at t = 1.*It said: ".*R = 3 is too large"'),
        ("nan", "me", "leaves the range of its equations, at t = 1"),
        ("end", "me", "ended the simulation at t = 1.5"),
        ("chatter", "me", "chatters"),
        ("forgets", "me", "does not keep the value that 'C' is given"),
    ],
)
def test_a_failure_is_an_error_that_says_what_happened(files, log, monkeypatch, fault, interface, message):
    monkeypatch.setenv("CASGREY_FMU_TIMEOUT", "1" if fault == "hang" else "60")
    model = cg.load_model(files[2], interface, values={"fault": fault, "limit": 2.5})
    with pytest.raises(cg.ModelError, match=message):
        cg.fit(model, log.assign(Ph=0), free=["R"], start={"R": 3}, fixed={"C": 4}, restarts=False)
    if fault == "crash":
        assert np.isfinite(cg.simulate(model, log).y).all()


def test_a_search_steps_back_from_a_crash(files, equations, log):
    model, options = cg.load_model(files[2], values={"fault": "crash", "limit": 2.6}), {"free": ["R", "C"]}
    fit = cg.fit(model, log[:8], "oe", start={"R": 1, "C": 10}, **options)
    reference = cg.fit(equations(), log[:8], "oe", **options)
    assert fit.converged and [one.kind for one in fit.warnings] == ["fmu_failed"]
    assert fit.params["R"] == pytest.approx(reference.params["R"], rel=1e-4)


def test_the_edge_of_where_it_runs_is_no_optimum(files, log):
    model = cg.load_model(files[2], values={"fault": "error", "limit": 2.2})
    fit = cg.fit(model, log[:5], "oe", free=["R"], fixed={"C": 4}, max_iterations=8)
    assert not fit.converged
    assert any(one.kind == "fmu_failed" and "is too large" in one.message for one in fit.warnings)


def test_random_noise_in_an_fmu_is_reported(files, log):
    model = cg.load_model(files[2], values={"fault": "random", "limit": 0})
    with pytest.raises(cg.ModelError, match="with the same values give different results"):
        cg.fit(model, log, free=["C"])
    with pytest.warns(UserWarning, match="is not accurate"):
        cg.simulate(model, log[:6].assign(Ph=0))


def library_of(entries):
    return next(name for name in entries if name.startswith("binaries/"))


def without(entries, name):
    return {key: content for key, content in entries.items() if key != name}


def edited(old, new):
    return lambda entries: entries | {XML: entries[XML].replace(old, new)}


DAMAGE = {
    "has code for win32 only, and this machine needs": lambda e: {XML: e[XML], "binaries/win32/Plant.dll": b""},
    "has no compiled code.*fmpy compile": lambda e: {XML: e[XML], "sources/plant.c": ""},
    "lacks its shared library": edited('Identifier="Plant"', 'Identifier="../Plant"'),
    "cannot be loaded.*may be damaged": lambda e: e | {library_of(e): b"text"},
    "Zip the contents of the folder": lambda e: {f"Plant/{name}": content for name, content in e.items()},
    "'../escaped' points outside": lambda e: e | {"../escaped": ""},
    "points outside": lambda e: e | {"resources\\..\\..\\escaped": ""},
    "unpacks to far more": lambda e: e | {"resources/zeros": bytes(70_000_000)},
    "has a DOCTYPE": edited("<fmiModel", '<!DOCTYPE a [<!ENTITY b "c">]><fmiModel'),
    "of Plant.fmu is damaged": edited("</ModelVariables>", ""),
    "two variables have one name": edited('name="loss"', 'name="y"'),
    "follows FMI 1.0": lambda e: {XML: FMI_1},
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_file_is_refused(factory, message):
    with pytest.raises(cg.ModelError, match=message):
        cg.load_model(factory.pack(DAMAGE[message](factory.entries())))


def test_an_array_cannot_take_all_memory(factory):
    entries = edited('start="2" max="8"', 'start="4000000000"')(factory.entries(3))
    with pytest.raises(cg.ModelError, match="over 1,000,000 elements"):
        cg.load_model(factory.pack(entries))


def test_an_input_clock_is_refused_and_not_left_idle(factory):
    clock = '<Clock name="tick" valueReference="50" causality="input"/></ModelVariables>'
    with pytest.raises(cg.ModelError, match="input clock tick"):
        cg.load_model(factory.pack(edited("</ModelVariables>", clock)(factory.entries(3))))


def test_a_link_in_the_archive_becomes_a_plain_file(factory, tmp_path):
    link = zipfile.ZipInfo("resources/link")
    link.external_attr = 0o120777 << 16
    Archive(factory.pack({link: str(tmp_path)}).read_bytes(), "a.fmu").extract(tmp_path)
    assert (tmp_path / "resources/link").is_file() and not (tmp_path / "resources/link").is_symlink()


def test_code_that_cannot_start(factory, files, monkeypatch):
    (source := factory.folder / "helper.c").write_text("int helper(void) { return 0; }")
    helper = factory.compile("libhelper.so", source)
    needy = factory.pack(factory.entries(flags=("-DHELPER", str(helper))))
    helper.unlink()
    with pytest.raises(cg.ModelError, match=r"cannot be loaded: .*libhelper\.so"):
        cg.load_model(needy)
    monkeypatch.setenv("PLANT_ABORTS", "1")
    process.close_all()
    with pytest.raises(cg.ModelError, match=r"crashed \(abort.* as its code was loaded"):
        cg.load_model(files[2])


def test_without_fmpy(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy.model_description", None)
    with pytest.raises(cg.ModelError, match="pip install fmpy"):
        cg.load_model(files[2])


def test_random_damage_gives_only_clear_errors(factory, files):
    rng, refused = np.random.default_rng(0), 0
    content, entries = files[3].read_bytes(), factory.entries(3)
    for trial in range(200):
        damaged = bytearray(content if trial % 2 else entries[XML].encode())
        for place in rng.integers(-1000, 1000, 2):
            damaged[place] = rng.integers(256) if trial % 2 else rng.choice(list(b'09-e "x'))
        if not trial % 2:
            damaged = factory.pack(entries | {XML: damaged}, factory.folder / "damaged.fmu").read_bytes()
        try:
            describe(Archive(bytes(damaged), "a.fmu"), "a.fmu", None)
        except cg.ModelError:
            refused += 1
    assert 50 < refused < 200
