"""Bad steps, interruptions, checkpoints and ranks."""

import contextlib
import copy
import functools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from cases import Counts, counts, diffusion, quick_fit
from torch.distributions import Poisson
from torch.testing import assert_close

import gvassm
from gvassm._core import container
from gvassm._inference.variational import checkpoint, tuning
from gvassm._inference.variational.loop import optimise
from gvassm._inference.variational.options import Options
from gvassm._inference.variational.run import Run
from gvassm._modeling.model import joint_of
from gvassm._modeling.target import Target

ADAM = functools.partial(torch.optim.Adam, lr=0.02)
both_steppers = pytest.mark.parametrize("options", [{}, {"optimizer": ADAM}], ids=["default", "adam"])


class Faulty(Counts):
    """Spoils row 5 on the calls that `fault` picks, counted from the first step of the fit."""

    calls = 0
    fault = staticmethod(lambda call: False)

    def observation(self, state, params, t):
        self.calls += 1
        return Poisson(state.exp() * torch.where((t == 5) & self.fault(self.calls), torch.nan, 1)[:, None])


def faulty(fault):
    model = Faulty(counts())
    gvassm.Family().build(model)
    model.calls, model.fault = -model.calls, lambda call: call > 0 and fault(call)
    return model


@both_steppers
def test_a_few_bad_steps_are_skipped_and_counted(options):
    posterior = quick_fit(faulty(lambda call: call in (3, 4, 20)), **options)
    assert posterior.trace.isnan().nonzero().flatten().tolist() == [2, 3, 19]
    assert posterior.skipped_steps == 3
    assert posterior.sd().isfinite().all()


@both_steppers
def test_lasting_failure_names_the_term_and_keeps_the_fit(options):
    with pytest.raises(gvassm.FitError, match=r"observation\(\) is nan at time index 5") as caught:
        gvassm.fit(faulty(lambda call: call > 320), seed=0, **options)
    kept = caught.value.posterior
    assert (kept.converged, kept.stop_reason) == (False, "non-finite steps")
    rescued = gvassm.Posterior(Counts(counts()), kept.approximation)
    assert rescued.elbo(seed=0)[0] == pytest.approx(kept.trace[200:300].mean().item(), abs=3)


def test_a_bad_gradient_under_a_finite_value_is_named():
    class Kinked(Counts):
        def observation(self, state, params, t):
            return Poisson(state.exp() + (0 * state * (t[:, None] == 2) + (t[:, None] != 2)).sqrt())

    with pytest.raises(
        ValueError, match=r"gradient of observation\(\) is not finite for 'state' at time index 2"
    ):
        gvassm.fit(Kinked(counts()))


def test_a_rate_that_is_far_too_high_is_lowered():
    posterior = quick_fit(Counts(counts()), steps=600, optimizer=functools.partial(torch.optim.SGD, lr=0.1))
    assert posterior.elbo(seed=0)[0] > quick_fit(Counts(counts()), steps=600).elbo(seed=0)[0] - 5


@both_steppers
def test_ctrl_c_keeps_the_fit_so_far(options):
    def interrupt(call):
        if call == 31:
            raise KeyboardInterrupt
        return False

    with pytest.warns(gvassm.ConvergenceWarning, match="interrupted after 30 steps"):
        posterior = gvassm.fit(faulty(interrupt), seed=0, **options)
    assert (posterior.stop_reason, posterior.converged, posterior.steps) == ("interrupted", False, 30)
    assert posterior.sample(2)["state"].isfinite().all()


def test_ctrl_c_in_a_momentum_trial_keeps_the_fit_too(monkeypatch):
    def interrupt(stepper, number):
        raise KeyboardInterrupt

    monkeypatch.setattr("gvassm._inference.variational.natural.NaturalStepper.trial", interrupt)
    posterior = quick_fit(diffusion(), steps=1000)
    assert posterior.elbo(seed=0)[0] == pytest.approx(posterior.trace[-20:].mean().item(), abs=3)


def test_any_other_error_carries_the_fit_so_far():
    with pytest.raises(gvassm.FitError, match="ZeroDivisionError") as caught:
        gvassm.fit(faulty(lambda call: 1 / (call - 31) > 9), seed=0)
    assert (caught.value.posterior.steps, type(caught.value.__cause__)) == (30, ZeroDivisionError)


def test_a_bad_last_step_is_only_skipped():
    assert quick_fit(faulty(lambda call: call == 51), steps=51).skipped_steps == 1


@contextlib.contextmanager
def killed_at(step, monkeypatch):
    advance = Run.advance

    def mortal(run):
        if len(run.trace) >= step:
            raise SystemExit
        return advance(run)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", mortal)
        patch.setattr(tuning, "SHORTEST_SAVE_INTERVAL", 0)
        patch.setattr(tuning, "WORK_PER_SAVE", 0)
        with pytest.raises(SystemExit):
            yield


@pytest.mark.parametrize(
    ("options", "steps"), [({"steps": None}, (150, 1300)), ({"steps": 300, "optimizer": ADAM}, (100, 250))]
)
def test_a_resumed_fit_equals_an_unbroken_one(options, steps, tmp_path, monkeypatch):
    unbroken, path = quick_fit(diffusion(), **options), tmp_path / "checkpoint"
    for step in steps:
        with killed_at(step, monkeypatch):
            quick_fit(diffusion(), checkpoint=path, **options)
    resumed = quick_fit(diffusion(), checkpoint=path, seed=None, **options)
    assert torch.equal(resumed.trace, unbroken.trace)
    assert_close(resumed.approximation.state_dict(), unbroken.approximation.state_dict(), rtol=0, atol=0)


def test_a_resumed_update_equals_an_unbroken_one(tmp_path, monkeypatch):
    earlier, path = gvassm.fit(diffusion(), seed=0), tmp_path / "checkpoint"
    update = functools.partial(earlier.update, counts(1, 6), seed=1)
    with killed_at(100, monkeypatch):
        update(checkpoint=path)
    assert earlier.converged
    assert torch.equal(update(checkpoint=path).mean(), update().mean())


def test_a_version_1_checkpoint_always_resumes(tmp_path):
    """It is of this very call, killed after 150 steps."""
    path = shutil.copy(Path(__file__).parents[2] / "fixtures/version1_checkpoint.safetensors", tmp_path)
    model = gvassm.models.PoissonDiffusion([[1, 0], [3, 2], [6, 4]], [(0, 1)])
    saved = checkpoint._unflatten(*container.read(Path(path), "checkpoint"))["state"]["trace"]
    resumed = quick_fit(model, steps=200, seed=None, checkpoint=path)
    assert torch.equal(resumed.trace[:150], saved)
    assert resumed.trace[150:].median() == pytest.approx(saved[100:].median(), abs=2)


@pytest.mark.parametrize(
    ("name", "options"), [("default", {"steps": None}), ("standard", {"steps": 200, "estimator": "standard"})]
)
def test_version_1_checkpoints_of_a_users_model_always_resume(name, options, tmp_path):
    fixture = Path(__file__).parents[2] / f"fixtures/version1_checkpoint_{name}.safetensors"
    saved = checkpoint._unflatten(*container.read(fixture, "checkpoint"))["state"]["trace"]
    resumed = quick_fit(Counts(counts(4, 2)), checkpoint=shutil.copy(fixture, tmp_path), **options)
    assert torch.equal(resumed.trace[:150], saved)
    assert resumed.trace[150:].median() == pytest.approx(saved[100:].median(), abs=2)


def test_ctrl_c_just_after_any_line_of_a_window_keeps_a_sound_fit():
    model = diffusion()
    q = gvassm.Family().build(model)
    sound = copy.deepcopy(q)
    optimise(Target(joint_of(model)), sound, Options(steps=200, seed=0, progress=False))
    lines = set()

    def interrupt_at_a_new_line(frame, event, argument):
        run = frame.f_locals.get("self") if frame.f_code.co_name not in ("__init__", "finish") else None
        if not isinstance(run, Run):
            return None
        if event == "line" and len(run.trace) >= 100 and frame.f_lineno not in lines:
            lines.add(frame.f_lineno)
            raise KeyboardInterrupt
        return interrupt_at_a_new_line

    before = sys.gettrace()
    for _ in range(100):
        stopped = copy.deepcopy(q)
        sys.settrace(interrupt_at_a_new_line)
        try:
            record = optimise(Target(joint_of(model)), stopped, Options(steps=300, seed=0, progress=False))
        finally:
            sys.settrace(before)
        assert ((stopped.mean - sound.mean) / sound.stddev).square().mean() < 0.3
        if record.stop_reason != "interrupted":
            break
    assert len(lines) > 25


def test_a_checkpoint_of_another_fit_is_refused(tmp_path):
    path = tmp_path / "checkpoint"
    quick_fit(diffusion(), checkpoint=path)
    for model, options, cause in [
        (diffusion(seed=1), {}, "data"),
        (diffusion(exposure=2.0), {}, "model"),
        (diffusion(), {"seed": 9}, "seed"),
        (diffusion(), {"steps": 70}, "steps"),
    ]:
        with pytest.raises(ValueError, match=f"different {cause}"):
            quick_fit(model, checkpoint=path, **options)


RANK_SCRIPT = """
import os, sys, torch
from cases import diffusion, quick_fit
folder, rank = sys.argv[1], os.environ["RANK"]
if sys.argv[2] == "short":
    for name, options in [("natural", {}), ("autograd", {"estimator": "standard"})]:
        quick_fit(diffusion(), steps=200, draws=4, progress=True, **options).save(f"{folder}/{name}{rank}")
else:
    quick_fit(diffusion(), steps=int(sys.argv[2]), checkpoint=f"{folder}/checkpoint")
"""


@contextlib.contextmanager
def two_ranks(*arguments):
    """Two processes on loopback, with the variables that torchrun sets."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    path = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}
    shared |= {"PYTHONPATH": path, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-c", RANK_SCRIPT, *map(str, arguments)]
    ranks = [
        subprocess.Popen(command, env=os.environ | shared | {"RANK": rank}, stderr=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        yield ranks
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def test_two_ranks_give_the_fit_of_one_process(tmp_path):
    with two_ranks(tmp_path, "short") as ranks:
        first, second = (process.communicate(timeout=240)[1] for process in ranks)
        assert [process.returncode for process in ranks] == [0, 0], first + second
    assert "step/s" in first
    assert "step/s" not in second
    for name, options in [("natural", {}), ("autograd", {"estimator": "standard"})]:
        one, other = (gvassm.load(tmp_path / f"{name}{rank}").approximation.state_dict() for rank in "01")
        assert_close(one, other, rtol=0, atol=0)
        alone = quick_fit(diffusion(), steps=200, draws=4, **options)
        assert_close(one, alone.approximation.state_dict(), rtol=1e-6, atol=1e-6)


def test_a_killed_rank_stops_the_other_and_the_checkpoint_resumes(tmp_path):
    path, steps = tmp_path / "checkpoint", 6000
    with two_ranks(tmp_path, steps) as (survivor, victim):
        deadline = time.monotonic() + 240
        while not path.exists() and survivor.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        victim.kill()
        survivor.communicate(timeout=120)
        assert survivor.returncode == 1
    assert 0 < len(checkpoint._unflatten(*container.read(path, "checkpoint"))["state"]["trace"]) < steps
    resumed = quick_fit(diffusion(), steps=steps, draws=2, checkpoint=path)
    unbroken = quick_fit(diffusion(), steps=steps, draws=2)
    assert_close(resumed.mean(), unbroken.mean())
