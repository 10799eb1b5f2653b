// The tilted distribution of each row: its cavity times its true prior.
// It follows `_bayes/ep/tilted.py`. A thread has one, as scratch.
#pragma once

#include "bayes/amplitudes.h"
#include "bayes/levels.h"
#include "bayes/sites.h"

namespace dolsbl {

template <class T, bool C>
class Tilted {
public:
    using Row = Number<Vec<T>, C>;

    Gaussians<T, C> predicted;             // θ given the other rows
    T g[LEVELS] = {}, shows[LEVELS] = {};  // the levels, and how far each can be told from zero
    Planes<T> seen, weights;               // each level's likelihood, and its probability
    T *variance, *power, *p_active;

    Tilted(Arena& arena, const Cavity<T, C>& cavity)
        : predicted(arena, cavity.L, cavity.r.stride),
          seen(arena, LEVELS, cavity.r.stride),
          weights(arena, LEVELS, seen.stride),
          variance(arena.array<T>(seen.stride)),
          power(arena.array<T>(seen.stride)),
          p_active(arena.array<T>(seen.stride)),
          cavity_(cavity),
          N(cavity.N),
          L(cavity.L),
          kept_(arena, kept_count, seen.stride) {}

    // Each level's likelihood, for rows that hold this many independent real `numbers`.
    // Any `log_odds` go in as in `_bayes/ep/hints.py`.
    NOINLINE void weigh(const T* weight, T numbers, const T* log_odds) {
        space_levels(g, cavity_.typical, cavity_.strongest);
        for (int k = 0; k < LEVELS; ++k) root_[k] = std::sqrt(g[k]);
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> kappa = 1 / load(predicted.precision + n), rr = load(cavity_.energy + n);
            Vec<T> re = {}, ee = {}, cost[LEVELS], total = {};
            for (Index l = 0; l < L; ++l) {
                const Row eta = predicted.shift.get(l, n) * kappa;
                re += weight[l] * inner(cavity_.r.get(l, n), eta), ee += weight[l] * abs2(eta);
            }
            store(kept_[inner_] + n, re), store(kept_[eta_energy] + n, ee);
            Vec<T> least = splat(Limits<T>::infinity());
            const Vec<T> odds = log_odds ? load(log_odds + n) * (2 / numbers) : Vec<T>{};
            const Vec<T> against = at_most(odds, Vec<T>{});
            for (int k = 0; k < LEVELS; ++k) {
                const Vec<T> spread = g[k] * kappa + load(cavity_.v + n);
                cost[k] = log(spread) + (rr - 2 * root_[k] * re + g[k] * ee) / spread;
                cost[k] += k ? -against : odds - against;
                least = at_most(least, cost[k]);
            }
            // Stopping at e⁻⁸⁰, far below what is added next, keeps denormal numbers out.
            for (Vec<T>& c : cost) {
                total += c = exp(at_least((least - c) * (numbers / 2), splat(T(-80))));
            }
            total = 1 / total;
            for (int k = 0; k < LEVELS; ++k) {
                store(seen[k] + n, cost[k] * total + T(NEVER) * T(NEVER));
            }
        }
    }

    // Averages over the levels. Each level's means of x and θ are linear in (r − √g η)/(gκ + v).
    // Gives the sum of the variances of the rows whose columns have `energies`.
    NOINLINE T moments(T numbers, const T* energies) {
        for (int k = 0; k < LEVELS; ++k) shows[k] = visible(g[k], cavity_.typical, numbers);
        Vec<T> total = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> kappa = 1 / load(predicted.precision + n), own = load(cavity_.v + n);
            Vec<T> m[5] = {}, level = {}, active = {};
            for (int k = 0; k < LEVELS; ++k) {
                const Vec<T> w = load(weights[k] + n), precision = 1 / (g[k] * kappa + own);
                const Vec<T> term = w * precision * precision;
                m[0] += term, m[1] += term * root_[k], m[2] += term * g[k];
                m[3] += term * (g[k] * root_[k]), m[4] += term * (g[k] * g[k]);
                level += w * g[k], active += w * shows[k];
            }
            const Vec<T> plain = kappa * m[2] + own * m[0], root = kappa * m[3] + own * m[1];
            const Vec<T> full = kappa * m[4] + own * m[2];
            // The variance over the levels of ar − bη, from the means of a, b and their products.
            const auto spread = [&](Vec<T> a, Vec<T> b, const Vec<T>* products) {
                const Vec<T> value = (products[0] - a * a) * load(cavity_.energy + n) -
                                     2 * (products[1] - a * b) * load(kept_[inner_] + n) +
                                     (products[2] - b * b) * load(kept_[eta_energy] + n);
                return at_least(value, Vec<T>{});
            };
            const Vec<T> found = own * (kappa * full + own * spread(plain, root, m));
            const Vec<T> unsure = at_most(spread(root, full, m + 2), full);
            store(variance + n, found), store(power + n, level), store(p_active + n, active);
            store(kept_[plain_] + n, plain), store(kept_[root_mean] + n, root);
            store(kept_[full_] + n, full), store(kept_[unsure_] + n, unsure);
            total += head(load(energies + n) > 0 ? found : Vec<T>{}, N - n);
        }
        return sum(total);
    }

    // Moves the messages to θ by `share` of the way, where the amplitude is mean + √left θ.
    NOINLINE void send(const Gaussians<T, C>& messages, const T* mean, T left, T share) const {
        const T deviation = std::sqrt(left);
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> kappa = 1 / load(predicted.precision + n),
                         unsure = load(kept_[unsure_] + n);
            const Vec<T> gain =
                1 / (load(cavity_.v + n) * load(kept_[plain_] + n) + kappa * unsure);
            const Vec<T> precision = (load(kept_[full_] + n) - unsure) * gain;
            const Vec<T> of_r = load(kept_[root_mean] + n) * gain, of_shift = unsure * gain * kappa;
            const Vec<T> sent = precision * left;
            store(messages.precision + n,
                  share == 1 ? sent : lerp(load(messages.precision + n), sent, share));
            for (Index l = 0; l < L; ++l) {
                Row shift = cavity_.r.get(l, n) * of_r - predicted.shift.get(l, n) * of_shift;
                shift.re -= precision * mean[l];
                shift = shift * deviation;
                messages.shift.put(
                    l, n, share == 1 ? shift : lerp(messages.shift.get(l, n), shift, share));
            }
        }
    }

    // The mean is r − v score. These are the score's factors of r and of the predicted shift.
    struct Score {
        Vec<T> of_r, of_shift;
    };

    INLINE Score score(Index n) const {
        return {load(kept_[plain_] + n),
                load(kept_[root_mean] + n) / load(predicted.precision + n)};
    }

private:
    enum { inner_, eta_energy, plain_, root_mean, full_, unsure_, kept_count };

    const Cavity<T, C>& cavity_;
    const Index N, L;
    T root_[LEVELS] = {};
    Planes<T> kept_;
};

}  // namespace dolsbl
