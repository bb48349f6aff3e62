/* The baseline: a plain random-sequential KLS simulation on one core.
 *
 * One xoshiro256++ word per attempt gives the bond and the variate; the rate comes from a table;
 * the lattice has one byte per site; the exchange is made without a branch. Hops along the field
 * are counted. Built and called by c_baseline.py. */
#include <math.h>
#include <stdint.h>

typedef struct { uint64_t s[4]; } Generator;

static inline uint64_t rotate(uint64_t x, int k) { return (x << k) | (x >> (64 - k)); }

static inline uint64_t next(Generator *g) {
    uint64_t *s = g->s, result = rotate(s[0] + s[3], 23) + s[0], t = s[1] << 17;
    s[2] ^= s[0]; s[3] ^= s[1]; s[1] ^= s[2]; s[0] ^= s[3];
    s[2] ^= t; s[3] = rotate(s[3], 45);
    return result;
}

/* The Metropolis rate of a move of this cost, in units of 2^-32. */
static uint64_t threshold(double cost, double T) {
    return (uint64_t)(4294967296.0 * (cost <= 0 ? 1 : exp(-cost / T)));
}

/* The first `count` bonds. `last` has the attempt of the last hop over each, and `histogram` counts
 * the headways in 1,000 bins of `width` attempts. */
typedef struct { int64_t count, width, *last, *histogram; } Detectors;

/* Returns the net number of hops along the field. The generator's state is carried in `state`. */
static inline __attribute__((always_inline)) int64_t
watched_ring(uint8_t *restrict n, uint32_t L, double J, double E, double T, int64_t attempts,
             Generator *state, const Detectors *watch) {
    uint64_t rate[16];
    for (int w = 0; w < 16; w++) {
        int hop = (w >> 2 & 1) - (w >> 1 & 1), excess = (w >> 3) - (w & 1);
        rate[w] = hop ? threshold(hop * (4 * J * excess - E), T) : 0;
    }
    Generator g = *state;
    int64_t hops = 0;
    while (attempts--) {
        uint64_t r = next(&g);
        uint32_t a = (r >> 32) * L >> 32, b = a + 1 == L ? 0 : a + 1;
        uint32_t left = a ? a - 1 : L - 1, right = b + 1 == L ? 0 : b + 1;
        int na = n[a], nb = n[b];
        int fire = (uint32_t)r < rate[n[left] << 3 | na << 2 | nb << 1 | n[right]];
        n[a] = na ^ fire;
        n[b] = nb ^ fire;
        hops += fire * (na - nb);
        if (watch && (a < watch->count) & fire & na) {
            int64_t bin = (watch->last[a] - attempts) / watch->width;
            if (watch->last[a]) watch->histogram[bin < 999 ? bin : 999]++;
            watch->last[a] = attempts;
        }
    }
    *state = g;
    return hops;
}

int64_t ring(uint8_t *n, uint32_t L, double J, double E, double T, int64_t attempts,
             Generator *state) {
    return watched_ring(n, L, J, E, T, attempts, state, 0);
}

void headways(uint8_t *n, uint32_t L, double J, double E, double T, int64_t attempts,
              Generator *state, int64_t count, int64_t width, int64_t *last, int64_t *histogram) {
    watched_ring(n, L, J, E, T, attempts, state, &(Detectors){count, width, last, histogram});
}

/* A square or cubic lattice. Each row of `bonds` holds the two sites, then the other neighbours of
 * each. The rows take the directions in turn, the first being that of the field. */
static inline __attribute__((always_inline)) int64_t
on_bonds(const int dim, uint8_t *restrict n, const uint32_t *bonds, uint32_t count, double J,
         double E, double T, int64_t attempts, Generator *state) {
    const int others = 2 * dim - 1;
    uint64_t rate[2][3][11];
    for (int across = 0; across < 2; across++)
        for (int hop = -1; hop <= 1; hop++)
            for (int excess = -others; excess <= others; excess++)
                rate[across][hop + 1][excess + others] =
                    hop ? threshold(hop * (4 * J * excess - (across ? 0 : E)), T) : 0;
    Generator g = *state;
    int64_t hops = 0;
    while (attempts--) {
        uint64_t r = next(&g);
        uint32_t bond = (r >> 32) * count >> 32, across = bond % dim != 0;
        const uint32_t *at = bonds + bond * (2 + 2 * others);
        int na = n[at[0]], nb = n[at[1]], excess = 0;
        for (int k = 0; k < others; k++) excess += n[at[2 + k]] - n[at[2 + others + k]];
        int fire = (uint32_t)r < rate[across][na - nb + 1][excess + others];
        n[at[0]] = na ^ fire;
        n[at[1]] = nb ^ fire;
        hops += (1 - (int)across) * fire * (na - nb);
    }
    *state = g;
    return hops;
}

int64_t torus(uint8_t *n, const uint32_t *bonds, uint32_t count, double J, double E, double T,
              int64_t attempts, Generator *state) {
    return on_bonds(2, n, bonds, count, J, E, T, attempts, state);
}

int64_t cubic(uint8_t *n, const uint32_t *bonds, uint32_t count, double J, double E, double T,
              int64_t attempts, Generator *state) {
    return on_bonds(3, n, bonds, count, J, E, T, attempts, state);
}

/* The open TASEP with q = 1: site 0 and site L + 1 stand for the reservoirs. Returns the hops over
 * the inner bonds. */
int64_t open_chain(uint8_t *restrict n, uint32_t L, double alpha, double beta, int64_t attempts,
                   Generator *state) {
    uint64_t enter = 4294967296.0 * alpha, leave = 4294967296.0 * beta;
    Generator g = *state;
    int64_t hops = 0;
    while (attempts--) {
        uint64_t r = next(&g);
        uint32_t a = (r >> 32) * (L + 1) >> 32;
        if (a == 0) n[1] |= (uint32_t)r < enter;
        else if (a == L) n[L] &= (uint32_t)r >= leave;
        else {
            int fire = n[a] & ~n[a + 1];
            n[a] ^= fire;
            n[a + 1] ^= fire;
            hops += fire;
        }
    }
    *state = g;
    return hops;
}

/* A gene, from empty, in a loop over its particles: each of them and the entry is tried at the
 * fastest rate. `chance` has each site's rate over that, in units of 2^-32, and then the entry's.
 * Time is in units of one over the fastest rate. Returns the hops after the warm-up. */
int64_t gene(const uint64_t *chance, int32_t L, int32_t width, double warmup, double end,
             Generator *state) {
    enum { PLACES = 4096 };
    static int32_t at[PLACES]; /* a queue, with the leading particle first */
    static double wait[PLACES];
    for (int k = 0; k < PLACES; k++) wait[k] = 1.0 / (k + 1);
    uint32_t head = 1, count = 0;
    Generator g = *state;
    int64_t hops = 0;
    at[0] = 2 * L + width;
    for (double t = 0; t < end; t += wait[count]) {
        uint64_t r = next(&g);
        uint32_t k = (r >> 32) * (count + 1) >> 32, own = (head + k) % PLACES;
        int32_t ahead = at[(own - 1) % PLACES];
        if (k == count) {
            if ((uint32_t)r < chance[L] && ahead >= width) at[own] = 0, count++;
            continue;
        }
        int fire = ((uint32_t)r < chance[at[own]]) & (ahead - at[own] > width);
        at[own] += fire;
        hops += fire & (t > warmup);
        if (at[own] == L) at[own] = 2 * L + width, head++, count--;
    }
    *state = g;
    return hops;
}

/* KLS on the square lattice without rejection (Bortz, Kalos and Lebowitz): a list of bonds for each
 * distinct rate. `bonds` is as above, and each row of `near` holds the bonds that read either site of
 * one. `member` has room for 15 lists. Returns the net number of hops along the field. */
enum { NEAR = 23, LISTS = 15 };

static inline int list_of(const uint8_t *n, const uint32_t *bonds, uint32_t bond, int list[2][3][7]) {
    const uint32_t *at = bonds + 8 * bond;
    int excess = n[at[2]] + n[at[3]] + n[at[4]] - n[at[5]] - n[at[6]] - n[at[7]];
    return list[bond & 1][n[at[0]] - n[at[1]] + 1][excess + 3];
}

int64_t without_rejection(uint8_t *restrict n, const uint32_t *bonds, const uint32_t *near,
                          uint32_t count, uint32_t *restrict member, uint32_t *restrict place,
                          uint8_t *restrict own, double J, double E, double T, double duration,
                          Generator *state, int64_t *events) {
    double rate[3 * LISTS] = {0};
    int list[2][3][7], lists = 1;
    uint32_t length[3 * LISTS] = {0};
    for (int across = 0; across < 2; across++)
        for (int hop = -1; hop <= 1; hop++)
            for (int excess = -3; excess <= 3; excess++) {
                double cost = hop * (4 * J * excess - (across ? 0 : E));
                double w = !hop ? 0 : cost <= 0 ? 1 : exp(-cost / T);
                int k = 0;
                while (k < lists && rate[k] != w) k++;
                if (k == lists) rate[lists++] = w;
                list[across][hop + 1][excess + 3] = k;
            }
    for (uint32_t bond = 0; bond < count; bond++) {
        int k = own[bond] = list_of(n, bonds, bond, list);
        if (k) member[k * count + (place[bond] = length[k]++)] = bond;
    }
    Generator g = *state;
    int64_t hops = 0;
    for (double t = 0;; ++*events) {
        double total = 0;
        for (int k = 1; k < lists; k++) total += rate[k] * length[k];
        t -= log(((next(&g) >> 11) + 1) * 0x1p-53) / total;
        if (t > duration) break;
        double target = (next(&g) >> 11) * 0x1p-53 * total;
        int k = 1;
        while (k < lists - 1 && (target -= rate[k] * length[k]) >= 0) k++;
        uint32_t bond = member[k * count + ((next(&g) >> 32) * length[k] >> 32)];
        const uint32_t *at = bonds + 8 * bond;
        hops += (1 - (int)(bond & 1)) * (n[at[0]] - n[at[1]]);
        n[at[0]] ^= 1;
        n[at[1]] ^= 1;
        for (int j = 0; j < NEAR; j++) {
            uint32_t other = near[NEAR * bond + j];
            int old = own[other], new = list_of(n, bonds, other, list);
            if (old == new) continue;
            if (old) {
                uint32_t last = member[old * count + --length[old]];
                member[old * count + (place[last] = place[other])] = last;
            }
            if (new) member[new * count + (place[other] = length[new]++)] = other;
            own[other] = new;
        }
    }
    *state = g;
    return hops;
}
