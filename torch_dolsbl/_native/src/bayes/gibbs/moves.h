// The moves on the support, with X integrated out. Each leaves the posterior as it is.
#pragma once

#include <numeric>

#include "bayes/gibbs/chain.h"
#include "bayes/gibbs/window.h"

namespace dolsbl {

template <bool C>
class Moves {
    using V = Vec<double>;
    static constexpr Index step = lanes<double>;

public:
    Regression<C> fit;
    Pattern pattern;

    Moves(Arena& arena, const Call& call, Columns<C>& columns)
        : fit(arena, call, columns),
          pattern(arena, call),
          N(call.N),
          L(call.L),
          columns_(columns),
          window_(arena, call),
          weights_(arena.array<double>(round_up(N, step))),
          order_(arena.array<Index>(fit.capacity)),
          ridges_(arena.array<double>(fit.capacity)) {}

    // `pattern` must hold the chain's support.
    NOINLINE void sweep(MarkovChain<C>& chain) {
        for (Index i = 0; i < chain.K; ++i) ridges_[i] = chain.lam * std::exp(-chain.log_g[i]);
        fit.lam = chain.lam;
        fit.reset(chain.rows, ridges_, chain.K);
        relocate_each(chain);
        for (Index i = 0; i < BIRTHS_AND_DEATHS; ++i)
            chain.random.below(2) ? birth(chain) : death(chain);
        redraw_neighbours(chain);
        redraw_partners(chain);
        chain.K = fit.K;
        for (Index i = 0; i < fit.K; ++i) {
            chain.rows[i] = fit.rows[i], chain.log_g[i] = std::log(chain.lam / fit.ridges[i]);
        }
    }

private:
    const Index N, L;
    Columns<C>& columns_;
    Window<C> window_;
    double* weights_;
    Index* order_;
    double* ridges_;
    double total_ = 0;

    void switch_on(Index n, double ridge) { fit.add(n, ridge), pattern.set(n, true); }

    // The posterior odds of one more row at each place, into `weights_` up to a factor, and their
    // sum into `total_`. If `without` is an active place, that row is out. Gives the log of the
    // true sum.
    NOINLINE double weigh(double lam, double ridge, Index without) {
        const bool out = without < fit.K;
        const double inverse = out ? fit.pivot(without) : 0, pull = std::sqrt(lam * ridge);
        V most = splat(Pattern::taken);
        for (Index n = 0; n < N; n += step) {
            const auto w = out ? fit.W.get(without, n) : Number<V, C>{};
            V energy = {};
            for (Index l = 0; l < L; ++l) {
                auto u = fit.Uh.get(l, n);
                u.re += fit.offsets.kappa[l] * pull;
                energy += abs2(out ? u + w * (conj(fit.mean.at(without, l)) * inverse) : u);
            }
            const V share =
                1 /
                (at_least(load(fit.q + n) + abs2(w) * inverse, splat(LEAST_ORTHOGONAL)) + ridge);
            const V gain =
                energy * share * (1 / lam) + double(L) * log(ridge * share) - fit.offsets.energy;
            const V score = gain * (C ? 1 : 0.5) + load(pattern.log_odds + n);
            store(weights_ + n, score), most = at_least(score, most);
        }
        const double best = largest(most);
        V total = {};
        for (Index n = 0; n < N; n += step) {
            const V below = load(weights_ + n) - best;
            const V weight = largest(below) < -40 ? V{} : below < -40 ? V{} : exp(below);
            store(weights_ + n, weight), total += weight;
        }
        return best + std::log(total_ = sum(total));
    }

    // Takes each active row out and puts it back anywhere. This is the move that crosses modes. The
    // places' probabilities estimate `p_active` with less noise than the visits do.
    void relocate_each(MarkovChain<C>& chain) {
        const Index K = fit.K;
        for (Index i = 0; i < K; ++i) {
            const Index j = chain.random.below(i + 1);
            order_[i] = order_[j], order_[j] = fit.rows[i];
        }
        for (Index turn = 0; turn < K; ++turn) {
            const Index n = order_[turn], i = fit.place_of(n);
            const double ridge = fit.ridges[i];
            pattern.set(n, false);
            weigh(chain.lam, ridge, i);
            for (Index m = 0; m < N; m += step) {
                store(chain.share + m, load(chain.share + m) + load(weights_ + m) * (1 / total_));
            }
            const Index to = chain.random.choose(weights_, N, total_);
            if (to == n || pattern.active[to]) {
                pattern.set(n, true);
            } else {
                fit.remove(i), switch_on(to, ridge);
            }
        }
    }

    // A reversible pair. With Z the sum of the odds, a birth is accepted with Z/(K + 1).
    void birth(MarkovChain<C>& chain) {
        if (fit.K == fit.capacity) return;
        const double ridge = chain.lam * std::exp(-chain.draw_log_g());
        if (!(std::log(chain.random.uniform() * double(fit.K + 1)) <
              weigh(chain.lam, ridge, fit.K)))
            return;
        switch_on(chain.random.choose(weights_, N, total_), ridge);
    }

    void death(MarkovChain<C>& chain) {
        if (!fit.K) return;
        const Index i = chain.random.below(fit.K), n = fit.rows[i];
        pattern.set(n, false);
        const bool dies =
            std::log(chain.random.uniform() / double(fit.K)) < -weigh(chain.lam, fit.ridges[i], i);
        dies ? fit.remove(i) : pattern.set(n, true);
    }

    // Most windows are empty and would stay so. Passing over those keeps the balance, if the others
    // are then kept from becoming empty.
    void redraw(MarkovChain<C>& chain) {
        const auto rows = window_.rows;
        const bool may_be_empty = chain.random.uniform() < EMPTY_WINDOWS;
        Index before = 0, outside = fit.K;
        for (Index a = 0; a < window_.size; ++a)
            before |= Index(pattern.active[rows[a]]) << a, outside -= pattern.active[rows[a]];
        if (!(before || may_be_empty) || outside + window_.size > fit.capacity) return;
        for (Index a = 0; a < window_.size; ++a) {
            window_.ridges[a] = before >> a & 1 ? fit.ridges[fit.place_of(rows[a])]
                                                : chain.lam * std::exp(-chain.draw_log_g());
        }
        const Index after =
            window_.draw(fit, columns_, pattern, chain.lam, may_be_empty, chain.random);
        for (Index a = 0; a < window_.size; ++a) {
            if ((before & ~after) >> a & 1)
                fit.remove(fit.place_of(rows[a])), pattern.set(rows[a], false);
        }
        for (Index a = 0; a < window_.size; ++a) {
            if ((after & ~before) >> a & 1) switch_on(rows[a], window_.ridges[a]);
        }
    }

    // Runs of neighbours, which tile the rows from a random offset.
    void redraw_neighbours(MarkovChain<C>& chain) {
        for (Index first = -chain.random.below(window_.size); first < N; first += window_.size) {
            std::iota(window_.rows, window_.rows + window_.size,
                      clamp(first, Index(0), N - window_.size));
            redraw(chain);
        }
    }

    // A row, with some of the columns that are most like its own.
    void redraw_partners(MarkovChain<C>& chain) {
        for (Index i = 0, count = Index(PARTNER_WINDOWS * double(N)); i <= count; ++i) {
            Index candidates[PARTNERS];
            window_.rows[0] = chain.random.below(N);
            std::copy_n(columns_.partners(window_.rows[0]), columns_.partner_count, candidates);
            for (Index a = 1, left = columns_.partner_count; a < window_.size; ++a) {
                Index& picked = candidates[chain.random.below(left)];
                window_.rows[a] = picked, picked = candidates[--left];
            }
            redraw(chain);
        }
    }
};

}  // namespace dolsbl
