"""Which way a call takes, and that ``Explanation.route`` tells it."""

import copy
import dataclasses
import pickle
import warnings
from contextlib import suppress

import pytest
import torch
from helpers import small

from benchmarks.kinds import KINDS, draw
from torch_dolsbl import BayesDoLSBL, Explanation, Kronecker, Operator
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.routing import attempts
from torch_dolsbl._native import library

needs_kernel = pytest.mark.skipif(
    not isinstance(library.load(), library.Library), reason="the kernel is not built"
)


def route(y, H, solver=None, **known):
    return (solver or BayesDoLSBL()).explain(y, H, **known).route


def sparse(H, trials=1, rows=6):
    x = H.new_zeros(trials, H.shape[1], 1)
    x[:, 5 : 5 + rows] = 1 + torch.rand(trials, rows, 1)
    return H @ x + 0.05 * torch.randn(trials, len(H), 1)


@needs_kernel
def test_it_says_where_and_why():
    H = torch.randn(40, 80)
    y = sparse(H)
    assert route(y, H) == "dense posterior (pooling does not pay at these sizes) in the kernel"
    assert route(y, H, BayesDoLSBL(backend="torch")).endswith('in torch (backend="torch")')
    assert "in torch (a gradient is needed" in route(y.requires_grad_(), H)
    assert route(sparse(H.T), H.T).startswith("tall posterior (H is tall) in the kernel")


def test_it_names_the_posterior_of_each_kind_of_H(monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    A, B = torch.randn(16, 24), torch.randn(16, 24)
    H = torch.kron(A, B) / 16
    y = sparse(H)
    assert route(y, Kronecker(A / 16, B)).startswith("pooled posterior (H is a Kronecker product)")
    operator = Operator(H.matmul, H.T.matmul, H.shape)
    assert route(y, operator).startswith("probed posterior (H is an operator) in torch")


def test_it_counts_the_problems_that_pooling_leaves(pooled_at_any_size, monkeypatch):
    monkeypatch.setattr("torch_dolsbl._engine.routing.costs.Sizes.room", lambda *_, **__: 20)
    H = torch.randn(130, 260)
    first, second, *_ = route(torch.cat([sparse(H, 2), sparse(H, 1, 30)]), H).split("; ")
    assert first.startswith("pooled posterior (H is large)")
    assert second.startswith("1 of 3 problems: dense posterior (too many rows are active to pool")


def test_it_counts_what_was_run_again_over_the_parts_of_a_call():
    H = torch.randn(40, 80)
    y, mask = sparse(H, 4).expand(-1, -1, 4) + 0.05 * torch.randn(4, 40, 4), torch.ones(4, 40) > 0
    y[:2, 7] += 30 * torch.randn(2, 4)
    mask[0, 0] = False
    assert "; 2 of 4 problems: run again with all sensors good" in route(y, H, mask=mask)


def test_it_mentions_rows_that_were_dropped():
    H = torch.randn(40, 80)
    y = sparse(H)
    assert "without rows that measure nothing new" in route(y.repeat(1, 2, 1), H.repeat(2, 1))


@needs_kernel
def test_it_mentions_the_sampler():
    y, H = small(2)[:2]
    assert route(y, H, BayesDoLSBL(method="gibbs")).endswith('; sampled (method="gibbs")')


def test_an_explanation_is_rebuilt_from_its_fields_and_copied_whole():
    found = BayesDoLSBL().explain(*small(2)[:2])
    assert list(vars(found)) == [field.name for field in dataclasses.fields(found)]
    rebuilt = Explanation(**vars(found))
    assert rebuilt.p_active is found.p_active
    assert rebuilt.route == "not recorded"
    assert rebuilt.sample(3).shape == found.sample(3).shape

    def draws(explanation):
        return explanation.sample(3, torch.Generator().manual_seed(0))

    for twin in copy.copy(found), copy.deepcopy(found), pickle.loads(pickle.dumps(found)):
        assert (twin.route, list(vars(twin))) == (found.route, list(vars(found)))
        assert torch.equal(draws(twin), draws(found))


@needs_kernel
@pytest.mark.parametrize(
    ("dtype", "told"), [("single", False), ("double", False), ("single", True)]
)
def test_a_forced_review_changes_no_answer_that_the_kernel_let_pass(dtype, told, monkeypatch):
    """The kernel repeats the review's triggers, and must miss none."""
    direct, passed = attempts.WAYS["direct"], []

    class DoubtedError(Exception):
        pass

    def forced(*given):
        tried = direct(*given)
        if not tried.clean:
            raise DoubtedError
        passed.append(tried.outcome.result)
        return tried._replace(clean=False)

    monkeypatch.setitem(attempts.WAYS, "direct", forced)
    for name in KINDS:
        for y, H, x in zip(*map(torch.from_numpy, draw(name, 3, seed=7)), strict=True):
            if len(H) > H.shape[1]:  # the kernel has no say on a tall H
                continue
            noise_var = float((y - H @ x).abs().pow(2).mean()) if told else None
            if dtype == "single":
                y, H = (a.to(torch.complex64 if a.is_complex() else torch.float32) for a in (y, H))
            with warnings.catch_warnings(), suppress(DoubtedError):
                warnings.simplefilter("error")
                found = BayesDoLSBL().explain(y, H, noise_var)
                assert ";" not in found.route, name
                assert all(map(torch.equal, found.result, passed[-1])), name
    assert len(passed) > 20
