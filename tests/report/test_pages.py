import base64
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated

import casgrey as cg
from casgrey import advice
from casgrey.cli.main import main
from casgrey.report import html, text

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
# A window cannot be as narrow as a phone, but a frame can.
FRAMES = """
<iframe src="page.html" width="1200"></iframe><iframe src="page.html" width="360"></iframe>
<script>onload = () => { document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(f => {
  const d = f.contentDocument, images = [...d.images];
  return {title: d.title, spill: d.documentElement.scrollWidth - d.documentElement.clientWidth, images: images.length,
          shown: images.filter(image => image.naturalWidth).length, first: images[0].naturalWidth};
})); }</script>
"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(source)
        self.texts = self.texts[next(k for k, text in enumerate(self.texts) if "line-height" in text) + 1 :]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    def labels(self):
        pictures = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links]
        return {node.text for picture in pictures for node in picture.iter("{http://www.w3.org/2000/svg}text")}


@pytest.fixture(scope="module")
def hostile_page(hostile):
    return html.page(hostile)


def test_names_stay_text_in_a_page_and_its_plots(hostile, hostile_page):
    page = Page(hostile_page)
    assert page.texts[:2] == [f"Fit of {hostile.model.name}", repr(hostile).partition("\n")[0]]
    assert {"=1+1", "<b>s</b>", "{{ 7*7 }}", '"><img src=x onerror=alert(1)>'} <= set(page.texts)
    assert not {"script", "b", "i", "link"} & page.tags
    assert all(link.startswith("data:image/svg+xml;") for link in page.links)
    assert {"$x_$", "$u^$ [%]", "<i>$a_$", "<script>$y_$: residuals"} <= page.labels()


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
def test_a_browser_shows_the_page_wide_and_narrow(hostile, hostile_page, tmp_path):
    (tmp_path / "page.html").write_text(hostile_page, encoding="utf-8")
    (tmp_path / "frames.html").write_text(FRAMES)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    run = subprocess.run([*command, (tmp_path / "frames.html").as_uri()], capture_output=True, timeout=120, check=True)
    wide, narrow = json.loads(re.search(rb"<body>(.*)</body>", run.stdout, re.DOTALL)[1])
    for view in (wide, narrow):
        assert view["title"].endswith("alert(1)&lt;/script&gt;")
        assert view["spill"] == 0
        assert view["shown"] == view["images"] == hostile_page.count("<img")
    assert narrow["first"] < 400 < wide["first"]


def test_a_notebook_gets_the_verdict_and_the_table(lag):
    bad = cg.fit(simulated.lag(tau=300, sigma=0.2), lag.data, max_iterations=1)
    for result in (lag, bad, lag.validate(diffusion=False)):
        fragment = Page(result._repr_html_())
        assert fragment.texts[0] == repr(result).partition("\n")[0]
        assert "table" in fragment.tags and not {"html", "img"} & fragment.tags
    assert 'class="verdict bad"' in bad._repr_html_()
    assert 'class="verdict good"' in lag._repr_html_()


def studies(lag, path):
    """Small ones, with failures among them."""
    model, frame, held = lag.model, lag.data.frame, {"x.start": 1, "S": 0.01, "sigma": 0.2}
    small = cg.fit(model, frame, fixed=held)
    return {
        "bootstrap": lambda: cg.bootstrap(small, 12, seed=1, out=path),
        "selection": lambda: cg.stepwise(model, frame, candidates=["tau", "gain"], start={"tau": 1}, out=path),
        "comparison": lambda: cg.compare(model, frame, ["oe", "ekf"], fixed=held, out=path),
        "monte carlo": lambda: cg.compare(model, frame, ["ekf"], n=2, seed=1, fixed=held, out=path),
        "batch": lambda: cg.batch(model, {"<b>": frame, "$_$": frame[["u"]]}, fixed=held, out=path),
        "failed batch": lambda: cg.batch(model, {"<b>": frame[["u"]]}, out=path),
        "profile": lambda: cg.profile(small, "tau"),
        "structures": lambda: cg.compare({"<b>": small, "$_$": lag}),
    }


@pytest.mark.parametrize(
    "kind", ["bootstrap", "selection", "comparison", "monte carlo", "batch", "failed batch", "profile", "structures"]
)
def test_the_page_of_a_study_says_what_its_printout_says(lag, tmp_path, kind):
    study = studies(lag, tmp_path / "study.jsonl")[kind]()
    printout = repr(study)
    if (tmp_path / "study.jsonl").exists():
        with advice.on_command_line():
            printout = repr(study)
        assert main(["report", str(tmp_path / "study.jsonl")]) == 0
    else:
        study.save(tmp_path / "study.html")
    page = Page((tmp_path / "study.html").read_text(encoding="utf-8"))
    assert not plt.get_fignums()
    printed = [word for word in printout.split() if word != "-"]
    assert [word for word in " ".join(page.texts[1:]).split() if word != "-"][: len(printed)] == printed
    assert page.links and "b" not in page.tags
    assert study.plot().axes


def test_the_suffix_says_what_a_study_writes(lag, tmp_path, capsys):
    lag.data.frame.to_csv(log := tmp_path / "log.csv")
    selection = cg.Selection(lag.model, log, free=["tau"])
    for name in ("steps.html", "steps.csv", "steps.jsonl"):
        selection.save(tmp_path / name)
    assert Page((tmp_path / "steps.html").read_text(encoding="utf-8")).texts[0] == "Stepwise selection of lag"
    assert pd.read_csv(tmp_path / "steps.csv").cost[0] == pytest.approx(selection.fit.cost)
    assert main(["report", str(tmp_path / "steps.jsonl"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fit"]["cost"] == selection.fit.cost
    for refused, words in [
        (lambda: selection.save(log), "made from that file"),
        (lambda: cg.load_fit(tmp_path / "steps.jsonl"), "holds a study"),
        (lambda: cg.bootstrap(lag, 2, out=tmp_path / "new.html"), "not kept as .html"),
        (lambda: cg.bootstrap(lag, 2).save(log), "end its name in .html"),
    ]:
        with pytest.raises(cg.CasgreyError, match=words):
            refused()


@pytest.mark.parametrize(
    ("estimate", "stderr", "shown"),
    [
        (0.04002361, 2.3e-6, ("0.0400236", "2.3e-06")),
        (-293.15, 1e-13, ("-293.15000000", "1.0e-13")),
        (4.00236e-11, 2.3e-13, ("4.002e-11", "2.3e-13")),
        (4.00236e9, 2.3e6, ("4.0024e+09", "2.3e+06")),
    ],
)
def test_only_extreme_estimates_print_with_an_exponent(estimate, stderr, shown):
    assert text.rounded(estimate, stderr) == shown


def test_the_plots_of_studies_show_their_numbers(lag):
    made = studies(lag, None)
    bootstrap, profile, selection = (made[kind]() for kind in ("bootstrap", "profile", "selection"))
    counts, edges, _ = bootstrap.plot().axes[0].patches[1].get_data()
    np.testing.assert_array_equal(counts, np.histogram(bootstrap.samples.tau, edges)[0])
    assert counts.sum() == 12
    np.testing.assert_array_equal(profile.plot().axes[0].lines[0].get_ydata(), profile.frame.deviance)
    path = selection.plot().axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(-np.diff(path), selection.history.reduction[1:])


@pytest.mark.parametrize(("least", "tone"), [(0.5, "good"), (5, "bad")])
def test_the_page_of_a_plan_opens_with_its_verdict(tmp_path, capsys, least, tone):
    (tmp_path / "Hold.mop").write_text(
        "optimization Hold(objectiveIntegrand=u^2, finalTime=1) input Real u(min=-1, max=1); "
        f"Real x(start=1, fixed=true); equation der(x) = u - x; constraint x(1) >= {least}; end Hold;"
    )
    main(["optimize", str(tmp_path / "Hold.mop"), "--report", str(tmp_path / "plan.html")])
    source = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert Page(source).texts[1] == capsys.readouterr().out.partition("\n")[0]
    assert f'class="verdict {tone}"' in source
    assert {"u", "x"} <= Page(source).labels()
