"""The command that checks a device passes right answers, and fails all else."""

import pytest

import jaxmc
from benchmarks import check

pytestmark = pytest.mark.manual


def outcomes(capsys):
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[4:]]
    return {row[1].strip(): row[4].split()[0] for row in rows}


def test_right_answers_pass(capsys):
    check.main(["estimate", "pathwise"])
    assert outcomes(capsys) == {"estimate": "ok", "pathwise": "ok"}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda result: jaxmc.Estimate(1.01 * result.value, result.stderr, result.ess),
        lambda result: jaxmc.Estimate(float("nan"), result.stderr, result.ess),
        lambda result: jaxmc.Estimate(result.value, 100 * result.stderr, result.ess),
        lambda result: 1 / 0,
    ],
    ids=["biased", "nan", "wide error", "exception"],
)
def test_a_fault_fails_its_row_and_the_command(spoil, monkeypatch, capsys):
    estimate = jaxmc.estimate
    monkeypatch.setattr(jaxmc, "estimate", lambda *args: spoil(estimate(*args)))
    with pytest.raises(SystemExit, match=r"Failed: estimate\."):
        check.main(["estimate", "pathwise"])
    assert outcomes(capsys) == {"estimate": "FAILED", "pathwise": "ok"}
