"""Copies of a component, services, and Cheung's model."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxrel import markov
from jaxrel.markov import PhaseType, Recovery, StructuralModel
from tests.markov.models import ledoux, random_matrices

assert_close = np.testing.assert_allclose


def rates_by_name(model):
    """The rates of a model whose primary failures all strike inside components."""
    size = len(model.components)
    silent = np.block([[model.transfers, 0 * model.recovery_entry], [model.resume, model.recovery]])
    failing = model.primary[:, None] * np.hstack([model.restart, model.recovery_entry])
    failing[:, :size] += np.diag(model.secondary)
    return [
        {(model.states[i], model.states[j]): matrix[i, j] for i, j in np.argwhere(matrix)}
        for matrix in (silent, failing)
    ]


def test_two_copies_give_the_published_mission_time():
    model = ledoux().with_two_copies("C4", omega=0.5, rate_sup=0.0585, rate_inf=0.0015)
    assert_close(model.mission_time(2, 0.95), 97.14481149817, rtol=1e-12)


def test_new_rates_reach_every_copy():
    model = ledoux({"C4": 1.0, "C5": 0.01}).with_execution_times({"C4": PhaseType.erlang(2, 2.0)})
    assert model.with_rates(primary={"C4": 0.03}).primary.tolist() == [0, 0, 0, 0.03, 0.03, 0.01]
    both = {"C4 (phase 2)": 0.5, "C4": 0.03}
    assert model.with_rates(primary=both).primary.tolist() == [0, 0, 0, 0.03, 0.5, 0.01]
    assert model.services(both).completion.tolist() == [0, 0, 0, 0.03, 0.5, 0]
    safe = StructuralModel.from_matrices(transfers=[[0]], start=[1], recovery_entry=[[0]])
    with pytest.raises(ValueError, match="lead nowhere"):
        safe.with_rates(primary={0: 0.1})


def test_phase_type_execution_matches_semi_markov_theory():
    """A cycle of A then B: with Laplace transforms f, MTTF = E[cycle, cut short] / P(it fails)."""

    def mttf(rate):
        model = StructuralModel({("A", "B"): 7.0, ("B", "A"): 7.0}, "A", {"A": 0.3, "B": 0.2})
        times = {
            "A": PhaseType.erlang(3, rate),
            "B": PhaseType.hyperexponential([0.4, 0.6], [1.0, 5.0]),
        }
        return model.with_execution_times(times).mttf()

    def expected(rate):
        a, b = (rate / (rate + 0.3)) ** 3, 0.4 / 1.2 + 0.6 * 5 / 5.2
        return ((1 - a) / 0.3 + a * (1 - b) / 0.2) / (1 - a * b)

    value, slope = jax.jit(jax.value_and_grad(mttf))(2.0)
    assert_close([value, slope], [expected(2.0), expected(2 + 1e-30j).imag / 1e-30], rtol=1e-12)


def test_an_exponential_time_in_disguise_changes_nothing():
    for seed in range(3):
        matrices, t = random_matrices(seed)
        model, rate = StructuralModel.from_matrices(**matrices), matrices["transfers"][1].sum()
        disguised = PhaseType([0.3, 0.7], [[0, 2.0], [1.0, 0]], [rate, rate])
        finer = model.with_execution_times({1: disguised})
        whole, parts = model.time_in_components(t), finer.time_in_components(t)
        assert list(parts) == list(whole)
        assert_close(list(parts.values()), list(whole.values()), rtol=1e-12)
    assert finer.counting(components=1)._counted[0] == (False, True, True, False)


def test_copies_and_their_recoveries_remember_the_caller():
    transfers = {("web", "db"): 2.0, ("db", "web"): 3.0, ("db", "job"): 1.0}
    transfers |= {("job", "db"): 5.0, ("web", "job"): 0.5}
    model = StructuralModel(transfers, "web", {"db": 0.1}, recovery={"db": Recovery(mean=0.5)})
    finer = model.with_callers("db", transfers={("job", "web"): 7.0}, primary={"job": 0.4})
    silent, failing = rates_by_name(finer)
    assert silent == {
        ("web", "db from web"): 2.0,
        ("job", "db from job"): 5.0,
        ("web", "job"): 0.5,
        ("db from web", "web"): 4.0,
        ("db from job", "web"): 7.0,
        ("db", "web"): 3.0,
        ("db", "job"): 1.0,
    } | {(f"recovery of db{end}", f"db{end}"): 2.0 for end in ("", " from web", " from job")}
    rates = {"": 0.1, " from web": 0.1, " from job": 0.4}
    assert failing == {(f"db{end}", f"recovery of db{end}"): rate for end, rate in rates.items()}
    timed = finer.with_execution_times({"db": PhaseType.erlang(2, 8.0)})
    assert "db from job (phase 2)" in timed.components
    with pytest.raises(ValueError, match="Use with_callers before"):
        timed.with_callers("job")


def test_callers_with_the_same_transfers_change_nothing():
    matrices, t = random_matrices(1)
    model = StructuralModel.from_matrices(**matrices)
    same = {(i, j): matrices["transfers"][1, j] for i in (0, 2) for j in (0, 2)}
    finer = model.with_callers(1, transfers=same)
    assert_close(finer.expected_failures(t), model.expected_failures(t), rtol=1e-12)


def test_services_and_failures_match_a_chain_built_from_the_event_rules():
    matrices, _ = random_matrices(2, components=2, phases=1)
    chance, t, most = [0.3, 1.0], 3.0, (25, 2)
    generator = np.zeros((*(n + 2 for n in most), 3) * 2)
    for s, k in np.ndindex(most[0] + 1, most[1] + 1):
        for i, j in [(0, 1), (1, 0)]:
            rate, here = matrices["transfers"][i, j], generator[s, k, i]
            hard, soft = (
                matrices[f"{kind}_on_transfer"][i, j] for kind in ("primary", "secondary")
            )
            here[s, k + 1, 2] += matrices["primary"][i] + rate * hard
            here[s, k + 1, i] += matrices["secondary"][i]
            for served, failed in np.ndindex(2, 2):
                share = [1 - chance[i], chance[i]][served] * [1 - soft, soft][failed]
                here[s + served, k + failed, j] += rate * (1 - hard) * share
            generator[s, k, 2, s, k, i] += matrices["resume"][0, i]
    flat = generator.reshape(generator[0, 0, 0].size, -1)
    row = matrices["start"] @ linalg.expm(t * (flat - np.diag(flat.sum(1))))[:2]
    table = row.reshape(generator.shape[:3]).sum(2)[:-1, :-1]

    services = StructuralModel.from_matrices(**matrices).services(dict(enumerate(chance)))
    s, k = np.arange(4)[:, None], np.arange(3)
    assert_close(services.joint_pmf(t, s, k), table[:4], rtol=1e-11)
    assert_close(services.joint_cdf(t, s, k), table.cumsum(0).cumsum(1)[:4], rtol=1e-11)
    enough = table[::-1].cumsum(0)[::-1].cumsum(1)[:4]
    assert_close(services.delivery_probability(t, s, k), enough, rtol=1e-11)


def test_phases_of_a_run_deliver_one_service():
    model = StructuralModel({("A", "B"): 4.0, ("B", "A"): 1.0}, "A")
    services = model.with_execution_times({"B": PhaseType.erlang(2, 4.0)}).services("B")
    expected = stats.gamma.cdf(5.0, 3 * np.arange(1, 40), scale=1 / 4).sum()
    assert_close(services.expected_services(5.0), expected, rtol=1e-12)
    assert_close(services.long_run_throughput(), 4 / 3, rtol=1e-14)
    with pytest.raises(ValueError, match="past the limit"):
        services.joint_pmf(1.0, 10**6, 2)


CHEUNG = {(1, 2): 0.6, (1, 3): 0.2, (1, 4): 0.2, (2, 3): 0.7, (2, 5): 0.3, (3, 5): 1.0}
CHEUNG |= {(4, 5): 0.4, (4, 6): 0.6, (5, 7): 0.4, (5, 8): 0.6, (6, 3): 0.3, (6, 7): 0.3}
CHEUNG |= {(6, 8): 0.1, (6, 9): 0.3, (7, 2): 0.5, (7, 9): 0.5, (8, 4): 0.25, (8, 10): 0.75}
CHEUNG |= {(9, 8): 0.1, (9, 10): 0.9}
MODULES = dict(enumerate([0.999, 0.98, 0.99, 0.97, 0.95, 0.995, 0.985, 0.95, 0.975, 0.985], 1))


def test_cheungs_ten_modules():
    def program(reliabilities):
        return markov.CheungModel(CHEUNG, 1, 10, reliabilities=reliabilities)

    value, gradient = jax.jit(jax.value_and_grad(lambda r: program(r).reliability()))(MODULES)
    assert_close(value, 0.8299408117, atol=5e-11)
    assert_close(gradient[5], 1.1195, atol=5e-5)
    matrix = np.zeros((10, 10))
    matrix[tuple(np.array(list(CHEUNG)).T - 1)] = list(CHEUNG.values())
    visits = program(MODULES).expected_visits()
    assert_close([visits[i] for i in MODULES], np.linalg.inv(np.eye(10) - matrix)[0], rtol=1e-13)


def test_a_tiny_unreliability_in_a_long_loop():
    model = markov.CheungModel(
        {("A", "A"): 1 - 1e-12}, "A", {"A": 1e-12}, unreliabilities={"A": 1e-30}
    )
    assert_close(model.unreliability(), 1e-18, rtol=1e-13)
    assert_close(model.expected_visits(until_failure=True)["A"], 1e12, rtol=1e-13)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"what follows 'A' is 0\.5"):
        markov.CheungModel({("A", "B"): 0.5}, "A", "B", reliabilities={})
    with pytest.raises(ValueError, match="A run in 'A' never ends"):
        markov.CheungModel({("A", "B"): 1, ("B", "A"): 1}, "A", {}, reliabilities={})
    with pytest.raises(ValueError, match=r"reliabilities\['A'\] is 1\.5"):
        markov.CheungModel({("A", "B"): 1}, "A", "B", reliabilities={"A": 1.5})
    with pytest.raises(ValueError, match="omega is 2"):
        ledoux().with_two_copies("C4", omega=2, rate_sup=1, rate_inf=0)
    with pytest.raises(ValueError, match="needs a transfer to end in"):
        StructuralModel({("A", "B"): 1}, "A", dead_ends="B").with_execution_times(
            {"B": PhaseType.erlang(2, 1)}
        )
    with pytest.raises(ValueError, match="unknown caller 'C3'"):
        ledoux().with_callers("C2", primary={"C3": 0.1})
