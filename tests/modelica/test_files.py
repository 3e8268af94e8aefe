"""Files, folders, libraries and the choice of a class."""

import os
import subprocess
import sys

import pytest

import casgrey as cg

DECAY = 'model Decay\n  parameter Real k = 2 "Größe";\n  Real x(start=1);\nequation\n  der(x) = -k*x;\nend Decay;\n'


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(tmp_path, encoding, newline):
    (tmp_path / "any name.mo").write_bytes(f"// °C\n{DECAY}".replace("\n", newline).encode(encoding))
    assert cg.load_model(tmp_path / "any name.mo")._parameters["k"].description == "Größe"


@pytest.mark.parametrize("with_package_files", [True, False])
def test_a_package_folder_from_outside_and_inside(tmp_path, run, with_package_files):
    files = {
        "Plant/Data.mo": "within Plant; package Data constant Real g = 3; end Data;",
        "Plant/Broken.mo": "this is never read by a model that does not use it",
        "Plant/Parts/Gain.mo": "within Plant.Parts; partial model Gain Real y = 2*Data.g; end Gain;",
        "Plant/Parts/Top.mo": "within Plant.Parts; model Top extends Gain; end Top;",
    }
    if with_package_files:
        files["Plant/package.mo"] = "package Plant extends Unknown.Icons.Package; end Plant;"
        files["Plant/Parts/package.mo"] = "within Plant; package Parts end Parts;"
    write(tmp_path, files)
    for path, name in ("Plant", None), ("Plant", "Top"), ("Plant", "Plant.Parts.Top"), ("Plant/Parts/Top.mo", None):
        model = cg.load_model(tmp_path / path, name)
        assert (model._origin, run(model).y.iloc[0]) == ("Plant.Parts.Top", 6)


def test_libraries_are_searched_in_order(tmp_path, load, run, monkeypatch):
    for k, folder in enumerate(["first/Lib 1.2.0", "second/Lib"], 1):
        write(tmp_path, {f"{folder}/package.mo": f"package Lib constant Real k = {k}; end Lib;"})
    with pytest.raises(cg.ModelError, match="libraries="):
        load("Real y = Lib.k;")
    monkeypatch.setenv("MODELICAPATH", f"{tmp_path / 'nowhere'}{os.pathsep}{tmp_path / 'second'}")
    assert run("Real y = Lib.k;").y.iloc[0] == 2
    for library in "first", "first/Lib 1.2.0", "first/Lib 1.2.0/package.mo":
        assert run(load("Real y = Lib.k;", libraries=[tmp_path / library])).y.iloc[0] == 1
    with pytest.raises(cg.ModelError, match="no library at"):
        load("Real y = 1;", libraries=[tmp_path / "nowhere"])


def test_the_choice_of_a_class(load):
    assert load("model Part Real x = 1; end Part; model Whole Part p; end Whole;").name == "Whole"
    two = "package P model One Real x = 1; end One; model Two Real x = 2; end Two; end P;"
    assert load(two, "Two").name == "Two"
    for name, words in (None, r"P\.One and P\.Two"), ("Tow", "Did you mean 'Two'"), ("P", "not a complete model"):
        with pytest.raises(cg.ModelError, match=words):
            load(two, name)


def test_files_that_are_no_models(tmp_path):
    write(tmp_path, {"Decay.mo": DECAY, "empty.mo": "", "log.csv": "t,y"})
    (tmp_path / "binary.mo").write_bytes(bytes(range(256)))
    cases = {"Decya.mo": "Decay.mo", "empty.mo": "no complete model", "log.csv": "not a model", "binary.mo": ":1:1:"}
    for name, words in cases.items():
        with pytest.raises(cg.ModelError, match=words):
            cg.load_model(tmp_path / name)
    with pytest.raises(cg.ModelError, match=r"Did you mean 'FedBatch\.mo'"):
        cg.load_model("casgrey:Fedbach.mo")


def test_python_files(tmp_path):
    head = "import casgrey as cg\nmodel = cg.Model('one')\n"
    write(tmp_path, {"two.py": head + "other = cg.Model('two')\nif __name__ == '__main__': raise SystemExit\n"})
    assert [cg.load_model(tmp_path / "two.py", name).name for name in (None, "other")] == ["one", "two"]
    faults = {
        head + "model.parameter('k', -1, min=0)": r"bad\.py:3: 'k' starts at -1",
        head + "max(model.time, 0)": r"bad\.py:3: Python.* fmax",
        head + "1/0": r"bad\.py:3: ZeroDivisionError",
        head + "def (": r"bad\.py:3: invalid syntax",
        "x = 1": "defines no model",
    }
    for text, words in faults.items():
        write(tmp_path, {"bad.py": text})
        with pytest.raises(cg.ModelError, match=words):
            cg.load_model(tmp_path / "bad.py")


def test_a_damaged_or_unusable_cache_does_no_harm(tmp_path):
    write(tmp_path, {"cache/modelica-grammar": "damaged", "file": ""})
    script = """if True:
        import os, sys, casgrey as cg
        from casgrey.importers.modelica.parsing import _parser
        for folder in sys.argv[1:]:
            os.environ["CASGREY_CACHE"] = folder
            _parser.cache_clear()
            print(cg.load_model("casgrey:Wall").name)
    """
    folders = [str(tmp_path / name) for name in ("cache", "cache", "file/cache")]
    done = subprocess.run([sys.executable, "-c", script, *folders], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["Wall"] * 3, "")
