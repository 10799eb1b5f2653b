// The sites, a Gaussian in place of each row's prior, and the cavities that they leave.
// It follows `_bayes/ep/sites.py`. Rows of X are held conjugated.
#pragma once

#include "bayes/lines.h"
#include "posterior/dense.h"
#include "posterior/pooling.h"

namespace dolsbl {

// The sites' γ and μ, and what the linear posterior makes of them.
template <class T, bool C>
struct Sites {
    Posterior<T> posterior;
    Matrix<T, C> mean, U;

    Sites(Arena& arena, Index snapshots, Index room)
        : posterior(arena, room), mean(arena, snapshots, room), U(arena, snapshots, room) {}

    void start(Index M, Index N, Index snapshots) {
        std::fill_n(posterior.gamma, N, T(std::min(M, N)) / T(N));
        clear(mean, snapshots);
    }
};

// What the data and the other rows say of a row: r = x + noise of variance v. A thread has one.
template <class T, bool C>
struct Cavity {
    using Row = Number<Vec<T>, C>;

    const Index N, L;
    Matrix<T, C> r;
    T *v, *energy;
    T scale = 1;  // what v and γ were multiplied by, where more residual is left than they explain
    T typical = 1, strongest = 0;  // of v, and of the energy beyond it

    Cavity(Arena& arena, Index rows, Index snapshots)
        : N(rows),
          L(snapshots),
          r(arena, L, row_room<T>(N)),
          v(arena.array<T>(r.stride)),
          energy(arena.array<T>(r.stride)) {}

    // Takes each row's own site out of the linear posterior.
    NOINLINE void find(const Sites<T, C>& sites, const T* weight, Index spare_rows) {
        const auto& [p, mean, U] = sites;
        Vec<T> all_q = {}, left = {}, expected = {};
        for (Index n = 0; n < N; n += lanes<T>) all_q += head(load(p.q + n), N - n);
        const T least = T(1e-12) * sum(all_q) / T(N) + T(1e-12);
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> q = load(p.q + n), gamma = load(p.gamma + n);
            const Vec<T> own = at_least(1 - gamma * q, splat(T(LEAST_LEFT))) / (q + least);
            Vec<T> u_energy = {}, r_energy = {};
            for (Index l = 0; l < L; ++l) {
                const Row u = U.get(l, n), row = mean.get(l, n) + u * (gamma + own);
                u_energy += weight[l] * abs2(u), r_energy += weight[l] * abs2(row);
                r.put(l, n, row);
            }
            store(v + n, own), store(energy + n, r_energy);
            left += head(own * u_energy, N - n), expected += head(own * q, N - n);
        }
        const T belief = T(SCALE_COUNT) + T(spare_rows);
        scale = at_least((sum(left) + belief) / (sum(expected) + belief), T(1));

        Vec<T> precision = {}, excess = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            store(v + n, load(v + n) * scale);
            precision += head(1 / load(v + n), N - n);
            excess = at_least(head(load(energy + n) - load(v + n), N - n), excess);
        }
        typical = T(N) / sum(precision), strongest = largest(excess);
    }
};

// The sites that move the linear posterior's moments towards the tilted ones by `step`, with γ
// times `factor`. Gives the sum of the variances that the data do not resolve.
template <class T, bool C, class Tilted>
NOINLINE T update(Sites<T, C>& sites, const Cavity<T, C>& cavity, const Tilted& tilted,
                  const DictionaryBase<T>& H, T step, T factor) {
    T* gamma = sites.posterior.gamma;
    const Index N = cavity.N;
    for (Index n = 0; n < N; n += lanes<T>) {
        const Vec<T> own = load(cavity.v + n), old = load(gamma + n) * cavity.scale;
        const Vec<T> widest = T(WIDEST) * at_least(load(tilted.power + n), load(cavity.energy + n));
        const Vec<T> most = at_most(widest / (widest + own), splat(T(SUREST)));
        const Vec<T> share =
            lerp(old / (old + own), at_most(load(tilted.variance + n) / own, most), step);
        store(gamma + n, H.pooled ? share : own * share / (1 - share));
    }
    const Index room = H.product ? N - 1 : H.most_own;
    if (H.pooled) pool(gamma, [&](Index n) { return load(cavity.v + n); }, H, N, room);

    Vec<T> unresolved = {};
    for (Index n = 0; n < N; n += lanes<T>) {
        const Vec<T> own = load(cavity.v + n), total = own + load(gamma + n);
        const Vec<T> next = head(load(gamma + n) * factor, N - n);
        const Vec<T> of_u = total * ((1 - step) / cavity.scale);
        const auto [of_r, of_shift] = tilted.score(n);
        for (Index l = 0; l < cavity.L; ++l) {
            const auto r = cavity.r.get(l, n);
            const auto score = r * of_r - tilted.predicted.shift.get(l, n) * of_shift;
            sites.mean.put(l, n, r - score * (total * step) - sites.U.get(l, n) * of_u);
        }
        store(gamma + n, next);
        unresolved += head(next * (own / (own + next)) * (own / (own + next)), N - n);
    }
    return sum(unresolved);
}

}  // namespace dolsbl
