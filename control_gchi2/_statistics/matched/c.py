"""A `Bank` of matched tests in C."""

from __future__ import annotations

import numpy as np

from ..._core.base import Array
from ..score import mode_tables
from ..statistic import CCode
from .bank import TABLE_END, TABLE_STEP, Bank

_HELPERS = """
/* Minus the gradient of the log density, less its mean. Outliers count little. */
static void find_score(const real *w, real *score)
{
    real x[MODES][DIRECTIONS], logs[MODES], highest = -INFINITY, total = 0;

    for (int j = 0; j < MODES; j++) {
        for (int i = 0; i < DIRECTIONS; i++)
            x[j][i] = dot(ROOTS[j][i], w, DIRECTIONS) - CENTRES[j][i];
        logs[j] = HEIGHTS[j] - dot(x[j], x[j], DIRECTIONS) / 2;
        highest = $fmax(highest, logs[j]);
    }
    for (int j = 0; j < MODES; j++)
        total += logs[j] = $exp(logs[j] - highest);
    for (int a = 0; a < DIRECTIONS; a++) {
        score[a] = -CENTRE[a];
        for (int j = 0; j < MODES; j++)
            for (int i = 0; i < DIRECTIONS; i++)
                score[a] += logs[j] / total * x[j][i] * ROOTS[j][i][a];
    }
}

/* The log likelihood ratio of a large fault, from its table. */
static real look_up(const real *table, real x)
{
    real place = ($fmin($fmax(x, -TABLE_END), TABLE_END) + TABLE_END) / TABLE_STEP;
    int below = place < TABLE_SIZE - 1 ? (int)place : TABLE_SIZE - 2;

    return table[below] + (place - (real)below) * (table[below + 1] - table[below]);
}

/* Add to one of Page's sums, and give its evidence. */
static real add(${name}_memory *m, int sum, real increment)
{
    real total = $fmax(m->sums[sum] + increment / SCALES[FILTERS + sum], 0);

    m->sums[sum] = $fmin(total, CEILING);
    return total - HANDICAPS[FILTERS + sum];
}
"""

_UPDATE = """
real *scores[PLANTS], x[PLANTS], best = 0;

m->newest = (m->newest + 1) % LAGS;
for (int k = 0; k < PLANTS; k++) {
    scores[k] = m->scores + (k * LAGS + m->newest) * DIRECTIONS;
@if in_hole
    real own[DIRECTIONS] = {0}, shown[OUTPUTS]; /* the score of what the row shows */
    for (int i = 0; i < row->count; i++)
        for (int a = 0; a < DIRECTIONS; a++)
            own[a] += row->values[k][i] * row->view[i][a];
    find_score(own, scores[k]);
    for (int i = 0; i < row->count; i++)
        shown[i] = dot(row->view[i], scores[k], DIRECTIONS) * $sqrt(row->sharpness[i]);
    for (int a = 0; a < DIRECTIONS; a++) {
        scores[k][a] = 0;
        for (int i = 0; i < row->count; i++)
            scores[k][a] += shown[i] * row->view[i][a];
    }
@else
    find_score(w + k * DIRECTIONS, scores[k]);
@end
}
for (int f = 0; f < FILTERS; f++) { /* for what a fault does at its onset */
    for (int k = 0; k < PLANTS; k++) {
        x[k] = 0;
        for (long age = 0; age < (long)LENGTHS[f]; age++) {
            long past = k * LAGS + (age > m->newest ? LAGS : 0) + m->newest - age;
            const real *tap = TAPS[(long)STARTS[f] + age];
            x[k] += dot(tap, m->scores + past * DIRECTIONS, DIRECTIONS);
        }
    }
    real root = $fmax($fabs(x[0]) - allowance(x, 1), 0);
    best = $fmax(best, root * root - HANDICAPS[f]);
}
for (int j = 0; j < SMALL; j++) { /* for a small fault that lasts, in either sign */
    for (int k = 0; k < PLANTS; k++)
        x[k] = dot(SHIFTS[j], scores[k], DIRECTIONS);
@if in_hole
    real share = 0;
    for (int i = 0; i < row->count; i++) {
        real part = dot(row->view[i], SHIFTS[j], DIRECTIONS);
        share += row->sharpness[i] * part * part;
    }
    share /= dot(SHIFTS[j], SHIFTS[j], DIRECTIONS);
    real less = allowance(x, 1) + share * DRIFTS[j];
@else
    real less = allowance(x, 1) + DRIFTS[j];
@end
    best = $fmax(best, add(m, j, x[0] - less));
    best = $fmax(best, add(m, SMALL + j, -x[0] - less));
}
for (int j = 0; j < LARGE; j++) { /* for a large one */
    for (int k = 0; k < PLANTS; k++)
        x[k] = dot(AXES[j], w + k * DIRECTIONS, DIRECTIONS);
    real less = allowance(x, 1);
    int sum = 2 * SMALL + j;
    best = $fmax(best, add(m, sum, look_up(RATIOS[0][j], x[0] - less)));
    best = $fmax(best, add(m, sum + LARGE, look_up(RATIOS[1][j], -x[0] - less)));
}
return isinf(z) ? z : best;
"""


def bank_in_c(bank: Bank, turn: Array, ceiling: float, plants: int) -> CCode:
    """See `Statistic.in_c`. `turn` leads to the coordinates of the design."""
    design, (lags, dof, filters) = bank.design, bank.design.taps.shape
    # Each filter's own taps, newest first, without the zeros that align them.
    taps = design.scaled_taps[::-1].transpose(2, 0, 1) @ turn
    lengths = np.array(
        [np.flatnonzero(own.any(axis=1)).max(initial=0) + 1 for own in taps]
    )
    tables = {
        **mode_tables(design.density.transform(turn.T)),
        "LAGS": max(lags, 1),
        "FILTERS": filters,
        "SMALL": len(design.drifts),
        "LARGE": design.directions.shape[1],
        "TABLE_SIZE": bank.tables.shape[2],
        "TABLE_END": float(TABLE_END),
        "TABLE_STEP": TABLE_STEP,
        "CEILING": ceiling,
        "CENTRE": design.centre @ turn,
        "LENGTHS": lengths,
        "STARTS": lengths.cumsum() - lengths,
        "TAPS": np.vstack(
            [np.zeros((0, dof)), *map(lambda own, n: own[:n], taps, lengths)]
        ),
        "SHIFTS": design.shifts.T @ turn,
        "DRIFTS": design.drifts,
        "AXES": design.directions.T @ turn,
        "RATIOS": bank.tables,
        "SCALES": design.scales,
        "HANDICAPS": design.handicaps,
    }
    memory = {
        "scores": plants * max(lags, 1) * dof,
        "sums": len(design.scales) - filters,
        "newest": None,
    }
    return CCode(_UPDATE, tables, memory, _HELPERS, _UPDATE)
