"""Quadratic objectives in QPS and LP files, against matrices written out by hand."""

import json

import pytest

import jaxipm
from jaxipm import cli
from jaxipm.mps import MPSWarning

pytestmark = pytest.mark.filterwarnings("error::jaxipm.mps.MPSWarning")

LINEAR = "ROWS\n N cost\n G need\nCOLUMNS\n x cost 1 need 1\n y need 1\n z cost 1\nRHS\n b need 2 cost -5\n"
P = [[2, 1, 0], [1, 4, 0], [0, 0, 0]]
FILES = {
    "upper.qps": LINEAR + "QUADOBJ\n x x 2\n x y 1\n y y 4\nENDATA\n",
    "lower.qps": LINEAR + "quadobj\n y x 1 y 4\n x x 2\nBOUNDS\n PL b x\nENDATA\n",
    "both.mps": LINEAR + "QMATRIX\n x x 2\n x y 1\n y x 1\n y y 4\nENDATA\n",
    "after.qps": LINEAR + "ENDATA\nQUADOBJ\n x x 2\n x y 1\n y y 4\nENDATA\n",
    "halved.lp": "min\n x + 0 y + z + 5 + [ 2 x^2 + 2 x * y + 4 y ^ 2 ] / 2\nst\n need: x + y >= 2\nend\n",
    "whole.lp": "min\n x + 0 y + z + 5 + [ x^2 + y * x + 2 y^2 ]\nst\n need: x + y >= 2\nend\n",
}


def read(tmp_path, name, text):
    if name.endswith(".lp"):
        pytest.importorskip("highspy")
    (tmp_path / name).write_text(text)
    return (jaxipm.read_lp if name.endswith(".lp") else jaxipm.read_mps)(tmp_path / name)


@pytest.mark.parametrize("name", FILES)
def test_every_spelling_gives_the_same_qp(tmp_path, name):
    qp = read(tmp_path, name, FILES[name])
    assert isinstance(qp, jaxipm.QP) and qp.names.columns == ("x", "y", "z")
    assert (qp.P.tolist(), qp.c.tolist(), qp.offset, qp.bounds.lb.tolist()) == (P, [1, 0, 1], 5, [0, 0, 0])
    assert (qp.A_ub.tolist(), qp.b_ub.tolist()) == ([[-1, -1, 0]], [-2])


def test_a_maximum_keeps_its_signs_and_an_empty_section_gives_an_lp(tmp_path):
    for name, text in [
        ("max.lp", "max\n x - [ 3 x^2 ]/2\nend"),
        ("max.qps", f"OBJSENSE MAX\n{LINEAR}QUADOBJ\n x x -3\nENDATA"),
    ]:
        qp = read(tmp_path, name, text)
        assert qp.maximize and (qp.P[0, 0], qp.c[0]) == (-3, 1)
    assert type(read(tmp_path, "empty.qps", LINEAR + "QUADOBJ\nENDATA")) is jaxipm.LP


@pytest.mark.parametrize(
    ("section", "message"),
    [("QMATRIX\n x x 2\n x y 2\n y y 4", "not symmetric"), ("QUADOBJ\n x x 2\n x y 1\n y y 1\n y y 3", "summed")],
)
def test_a_guess_warns(tmp_path, section, message):
    with pytest.warns(MPSWarning, match=message):
        assert read(tmp_path, "model.qps", f"{LINEAR}{section}\nENDATA\n").P.tolist() == P


@pytest.mark.slow
def test_the_command_solves_a_qp_and_refuses_one_that_is_not_convex(tmp_path, capsys):
    (tmp_path / "convex.qps").write_text(FILES["upper.qps"])
    (tmp_path / "saddle.qps").write_text(FILES["upper.qps"].replace("y y 4", "y y -4"))
    assert cli.main(["solve", "--json", str(tmp_path / "convex.qps"), str(tmp_path / "saddle.qps")]) == 1
    convex, saddle = json.loads(capsys.readouterr().out)
    # On x + y = 2 the slopes 2 x + y + 1 and x + 4 y are equal.
    assert convex["x"] == pytest.approx({"x": 1.25, "y": 0.75, "z": 0}, abs=1e-6)
    assert (convex["objective"], saddle["status"]) == (pytest.approx(9.875), "INVALID_INPUT")
