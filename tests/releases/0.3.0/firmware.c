/* A user's program, which uses every public name of the header of release 0.2.0. */
#include <math.h>
#include <stdio.h>

#include "watch.h"

int watch_selftest(void);

static int run(watch_state *s, const watch_real *estimate)
{
    watch_real y[WATCH_OUTPUTS], u[WATCH_INPUTS];

    watch_init(s, estimate);
    for (int k = 0; k < 12; k++) {
        for (int i = 0; i < WATCH_OUTPUTS; i++)
            y[i] = (watch_real)(sin(k * k / (3.0 + 4 * i)) + 9 * i * (k > 8));
        u[0] = (watch_real)cos(k / 5.0);
        int alarm = watch_step(s, y, u);
        printf("%d %d %.12g", alarm, s->settling, (double)s->statistic);
        printf(" %.12g\n", (double)s->estimate[WATCH_STATES - 1]);
#ifdef IN_FLOAT
        printf("%d\n", s->out_of_range);
#endif
    }
    for (int i = 0; i < WATCH_OUTPUTS; i++)
        y[i] = NAN;
    return watch_step(s, y, u) || !s->settling;
}

int main(void)
{
    static watch_state s;
    const watch_real estimate[WATCH_STATES] = {1};

    printf("%d %.9g\n", (int)sizeof(watch_real), (double)WATCH_THRESHOLD);
    return run(&s, NULL) || run(&s, estimate) || watch_selftest();
}
