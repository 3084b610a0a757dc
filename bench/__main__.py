import argparse

from . import (
    accuracy,
    auto,
    calibration,
    cluster,
    families,
    files,
    first_call,
    gpu,
    host_share,
    less,
    leverage,
    lowrank,
    panels,
    paper,
    regression,
    scaling,
    solvers,
    stacks,
    streams,
    sweep,
    whole_call,
)
from .machine import describe_machine

SECTIONS = {
    "activations": auto.run_activations,
    "real": auto.run_real,
    "made-up": auto.run_made_up,
    "narrow": auto.run_narrow,
    "avx2": auto.run_avx2,
    "accuracy": accuracy.run,
    "stacks": stacks.run,
    "sweep": sweep.run,
    "less": less.run,
    "float32": less.run_float32,
    "scores": leverage.run_dense,
    "sparse": leverage.run_sparse,
    "columns": leverage.run_many_columns,
    "rank": leverage.run_rank,
    "svd": lowrank.run_svd,
    "project": lowrank.run_projection,
    "select": lowrank.run_selection,
    "crossover": whole_call.run_crossover,
    "large": whole_call.run_large,
    "auto": whole_call.run_auto,
    "preparation": whole_call.run_preparation,
    "startup": whole_call.run_startup,
    "calibration": calibration.run,
    "rounded": calibration.run_rounded,
    "families": families.run,
    "regress": regression.run,
    "effects": panels.run,
    "lstsq": solvers.run,
    "logistic": solvers.run_logistic,
    "workers": scaling.run_workers,
    "checkpoint": scaling.run_checkpoint,
    "growth": scaling.run_growth,
    "cluster": cluster.run,
    "counts": cluster.run_counts,
    "client": cluster.run_client,
    "stream": streams.run,
    "wide": streams.run_wide,
    "centred": whole_call.run_centred,
    "files": files.run,
    "host": host_share.run,
    "compile": first_call.run,
    "gpu": gpu.run,
    "kernels": gpu.run_kernels,
}
FIGURES = {
    "routes": accuracy.run_figure,
    "paper": paper.run,
    "newton": solvers.run_rates,
    "lowrank": lowrank.run_figure,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument(
        "sections", nargs="*", help=f"by default {', '.join(SECTIONS)}; on request {', '.join(FIGURES)}"
    )
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS | FIGURES):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    print(describe_machine())
    for name in names:
        (SECTIONS | FIGURES)[name]()
