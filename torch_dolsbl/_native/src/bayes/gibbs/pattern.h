// The prior on the support. A row is active with a probability that depends on how many of the rows
// just before it are: the one in its line, and on a grid the one above. Each of these three
// probabilities has a beta prior. On a chain this is a Markov chain of two states.
#pragma once

#include "bayes/gibbs/random.h"
#include "bayes/settings.h"

namespace dolsbl {

class Pattern {
public:
    static constexpr double taken = -1e300;

    bool* active;
    double* log_odds;  // of switching each idle row on; `taken` for the others and the padding
    double* hints;     // the caller's log odds of each row, which come on top

    Pattern(Arena& arena, const Call& call)
        : active(arena.array<bool>(call.N)),
          log_odds(arena.array<double>(round_up(call.N, lanes<double>))),
          hints(arena.array<double>(call.N)),
          N(call.N),
          width_(N / bayes_settings(call).grid_rows),
          starts_line_(arena.array<bool>(N + 1)) {}

    void prepare() {
        for (Index n = 0; n <= N; n += width_) starts_line_[n] = true;
        std::fill(log_odds + N, log_odds + round_up(N, lanes<double>), taken);
    }

    // Takes these rows as the support, and draws the probabilities given it. Gives log p(support).
    double reset(const Index* rows, Index count, Random& random) {
        std::fill_n(active, N, false);
        for (Index i = 0; i < count; ++i) active[rows[i]] = true;
        double seen[3][2] = {{IDLE_STAYS * double(N), IDLE_WAKES},
                             {BLOCK_STOPS, BLOCK_GOES_ON},
                             {BLOCK_STOPS, BLOCK_GOES_ON}};
        for (Index n = 0; n < N; ++n) seen[parents(n)][active[n]] += 1;
        double total = 0;
        for (Index i = 0; i < count; ++i) total += hints[rows[i]];
        for (int k = 0; k < 3; ++k) {
            const double off = random.gamma(seen[k][0]), on = random.gamma(seen[k][1]);
            log_p_[k][0] = std::log(off / (off + on)), log_p_[k][1] = std::log(on / (off + on));
            // By Stirling's formula, since `lgamma` writes to a global.
            const auto log_gamma = [](double a) { return (a - 0.5) * std::log(a) - a; };
            total +=
                log_gamma(seen[k][0]) + log_gamma(seen[k][1]) - log_gamma(seen[k][0] + seen[k][1]);
        }
        for (Index n = 0; n < N; ++n) refresh(n);
        return total;
    }

    // log p(n is active | the others) − log p(n is idle | the others), while it is idle.
    double odds(Index n) const {
        const auto child = [&](Index m) {
            const int others = parents(m);
            return log_p_[others + 1][active[m]] - log_p_[others][active[m]];
        };
        const double* own = log_p_[parents(n)];
        return hints[n] + own[1] - own[0] + (starts_line_[n + 1] ? 0 : child(n + 1)) +
               (n + width_ < N ? child(n + width_) : 0);
    }

    void set(Index n, bool value) {
        active[n] = value;
        for (Index step : {Index(0), Index(1), width_ - 1, width_}) {
            if (n >= step) refresh(n - step);
            if (n + step < N) refresh(n + step);
        }
    }

private:
    const Index N, width_;
    bool* starts_line_;
    double log_p_[3][2] = {};

    int parents(Index n) const {
        return (!starts_line_[n] && active[n - 1]) + (n >= width_ && active[n - width_]);
    }

    void refresh(Index n) { log_odds[n] = active[n] ? taken : odds(n); }
};

}  // namespace dolsbl
