"""The only code that imports stormpy. It runs as a script, and so imports nothing of jaxrel.

python worker.py TASK MODEL ANSWER [ARGUMENT ...]
"""

import json
import sys
from pathlib import Path


def prism(model: str, answer: str) -> None:
    """The same model in JANI, with its constants left as names."""
    import stormpy

    program = stormpy.parse_prism_program(model, prism_compatibility=True, simplify=False)
    jani = program.substitute_formulas().to_jani()
    stormpy.io.export_jani_to_file(answer, jani, check_valid=False, compact=True)


def galileo(model: str, answer: str, *observed: str) -> None:
    """The moves of a tree's states as (target, formula, choice), where a delay has no choice."""
    import stormpy
    from stormpy import dft

    tree = dft.prepare_for_analysis(dft.load_dft_galileo_file[stormpy.RationalFunction](model))
    valid, fault = dft.developer.is_well_formed(tree, check_valid_for_analysis=True)
    if not valid:
        raise ValueError(fault)
    relevant = dft.compute_relevant_events([], additional_relevant_names=observed)
    built = dft.build_model(tree, relevant_events=relevant)
    matrix, moves = built.transition_matrix, []
    is_automaton = built.is_nondeterministic_model
    exits = built.exit_rates if is_automaton else []
    timed = set(built.markovian_states) if is_automaton else range(built.nr_states)
    for state in range(built.nr_states):
        rows = range(matrix.get_row_group_start(state), matrix.get_row_group_end(state))
        moves.append(
            [
                (
                    entry.column,
                    str(
                        entry.value * exits[state]
                        if is_automaton and state in timed
                        else entry.value
                    ),
                    None if state in timed else row,
                )
                for row in rows
                for entry in matrix.get_row(row)
            ]
        )
    labels = {name: list(built.labeling.get_states(name)) for name in built.labeling.get_labels()}
    doubtful, doubt = dft.developer.has_potential_modeling_issues(tree)
    result = {"moves": moves, "labels": labels, "doubt": doubt if doubtful else ""}
    Path(answer).write_text(json.dumps(result))


if __name__ == "__main__":
    task, model, answer, *arguments = sys.argv[1:]
    try:
        prism(model, answer) if task == "prism" else galileo(model, answer, *arguments)
    except (ImportError, AttributeError):
        raise
    except Exception as error:
        Path(answer).write_text(json.dumps({"refusal": str(error) or type(error).__name__}))
