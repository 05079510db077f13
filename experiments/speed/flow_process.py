"""Fit and predict on SUPPORT as a whole process, imports and compilation included, against pycox Cox-Time."""

import os
import subprocess
import sys
import tempfile

import numpy as np

from experiments.common import parser, print_table, timed

READ = """
import sys, numpy as np, pandas as pd
train, test = (pd.read_csv(f"{sys.argv[1]}/support_{part}.csv") for part in ("train", "test"))
X, X_test, seed = train.iloc[:, :-2], test.iloc[:, :-2], int(sys.argv[2])
"""
FLOW = """
import survflow as sf
model = sf.FlowSurvival(random_state=seed).fit(X, sf.outcome(train.time, train.event))
model.predict_distribution(X_test).survival(np.linspace(5, 1500, 100))
"""
COX_TIME = """
import torch, torchtuples as tt
from pycox.models.cox_time import CoxTime, MLPVanillaCoxTime
np.random.seed(seed); torch.manual_seed(seed); torch.set_num_threads(int(sys.argv[3]))
X, X_test = (((table - X.mean()) / X.std()).to_numpy("float32") for table in (X, X_test))
labels, split = CoxTime.label_transform(), len(X) * 4 // 5
y = tt.tuplefy(labels.fit_transform(train.time.to_numpy(), train.event.to_numpy()))
model = CoxTime(MLPVanillaCoxTime(X.shape[1], [32, 32], True, 0.1), tt.optim.Adam(0.01), labtrans=labels)
held_out = tt.tuplefy(X[split:], y.iloc[split:]).repeat(10).cat()
model.fit(X[:split], y.iloc[:split], 256, 512, [tt.callbacks.EarlyStopping()], False, val_data=held_out)
model.compute_baseline_hazards()
model.predict_surv_df(X_test)
"""
arguments = parser(__doc__, data=True)
arguments.add_argument("--seeds", type=int, default=3)
options = arguments.parse_args()


def seconds(program, *words, **variables):
    command = [sys.executable, "-W", "ignore", "-c", READ + program, str(options.data), *map(str, words)]
    return timed(lambda: subprocess.run(command, env=os.environ | variables, check=True))[0]


runs = []
for seed in range(options.seeds):
    with tempfile.TemporaryDirectory() as cache:
        cached = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        flows = [seconds(FLOW, seed, **cached) for _ in ("cold", "warm")]
    runs.append([*flows, *(seconds(COX_TIME, seed, threads) for threads in (1, 2))])
cold, warm, *peers = np.mean(runs, axis=0)
rows = [("pycox Cox-Time", min(peers)), ("survflow, cold", cold), ("survflow, warm compile cache", warm)]
print_table(["Process", "Seconds", "Against pycox"], [[*row, row[1] / min(peers)] for row in rows], digits=3)
