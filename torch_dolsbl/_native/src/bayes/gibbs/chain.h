// The state of one Markov chain, and its sums over an epoch.
#pragma once

#include "bayes/gibbs/random.h"
#include "engine/call.h"
#include "linalg/matrices.h"

namespace dolsbl {

// An active row's prior mean is κ√g, with a κ for each snapshot. They are 0 if X may be negative.
struct Offsets {
    double* kappa;
    double energy = 0;  // Σκ²
};

template <bool C>
struct MarkovChain {
    const Index N, L;
    Index K = 0;
    Index* rows;
    double* log_g;  // of each active row's variance
    double lam = 0;
    double centre = 0, spread = 0;  // of log g
    Random random;

    // Sums over the sweeps, for each row: x, |x|², g, and its probability of being active.
    Matrix<double, C> x;
    double *squares, *power, *share;
    double noise = 0, score = 0, score_squares = 0;  // the score is the log posterior

    MarkovChain(Arena& arena, const Call& call)
        : N(call.N),
          L(call.L),
          rows(arena.array<Index>(std::min(N, MOST_ACTIVE))),
          log_g(arena.array<double>(std::min(N, MOST_ACTIVE))),
          x(arena, L, N),
          squares(arena.array<double>(N)),
          power(arena.array<double>(N)),
          share(arena.array<double>(round_up(N, lanes<double>))) {}

    void clear_sums() {
        clear(x, L);
        for (double* sums : {squares, power, share}) std::fill_n(sums, N, 0);
        noise = score = score_squares = 0;
    }

    // Goes on from where another chain is, with its own random numbers.
    void join(const MarkovChain& other) {
        K = other.K, lam = other.lam, centre = other.centre, spread = other.spread;
        std::copy_n(other.rows, K, rows), std::copy_n(other.log_g, K, log_g);
    }

    double draw_log_g() { return centre + spread * random.normal(); }
};

}  // namespace dolsbl
