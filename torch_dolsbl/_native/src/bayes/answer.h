// The answer so far, and the stopping test. It follows `_bayes/ep/answer.py`.
#pragma once

#include "bayes/tilted.h"

namespace dolsbl {

// x, and each row's variance, its mean level and the probability that it is active.
template <class T, bool C>
struct Marginals {
    Matrix<T, C> x;
    Planes<T> rows;

    Marginals(Arena& arena, Index snapshots, Index room)
        : x(arena, snapshots, room), rows(arena, 3, room) {}
};

// Energies of x's change, of the change before, and of x less its running mean; the inner product
// of the two changes; and x's own energy.
template <class T>
struct Movement {
    T size, last_size, apart, turn, whole;
};

template <class T, bool C>
struct Answer {
    const Index N, L;
    Marginals<T, C> iterate, average;
    Matrix<T, C> last_move;
    T error = 0;            // squared, as the variances predict it
    T relative_error = 0;   // that over the energy of x
    bool circling = false;  // whether the average is steadier than the iterate

    Answer(Arena& arena, Index rows, Index snapshots)
        : N(rows),
          L(snapshots),
          iterate(arena, L, row_room<T>(N)),
          average(arena, L, row_room<T>(N)),
          last_move(arena, L, row_room<T>(N)) {}

    void start() {
        for (const Matrix<T, C>& a : {iterate.x, average.x, last_move}) clear(a, L);
        std::fill_n(average.rows[0], 3 * average.rows.stride, T(0));
        error = 1;
    }

    const Marginals<T, C>& steadier() const { return circling ? average : iterate; }

    static T averaged(Index k) { return T(std::max<Index>(1, k + 1 - AVERAGE_FROM)); }

    // Takes the linear posterior's mean as x, and into the average.
    Movement<T> record(Index k, const Sites<T, C>& sites, const Tilted<T, C>& tilted,
                       const T* weights) {
        const T share = 1 / averaged(k);
        Vec<T> totals[5] = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            Vec<T> size = {}, last_size = {}, apart = {}, turn = {}, whole = {};
            for (Index l = 0; l < L; ++l) {
                const T weight = weights[l];
                const auto x =
                    sites.mean.get(l, n) + sites.U.get(l, n) * load(sites.posterior.gamma + n);
                const auto moved = x - iterate.x.get(l, n), before = last_move.get(l, n);
                const auto off = x - average.x.get(l, n);
                size += weight * abs2(moved), last_size += weight * abs2(before);
                apart += weight * abs2(off), turn += weight * inner(moved, before);
                whole += weight * abs2(x);
                iterate.x.put(l, n, x), last_move.put(l, n, moved);
                average.x.put(l, n, average.x.get(l, n) + off * share);
            }
            const Vec<T> energies[] = {size, last_size, apart, turn, whole};
            for (int i = 0; i < 5; ++i) totals[i] += head(energies[i], N - n);
            const T* rows[] = {tilted.variance, tilted.power, tilted.p_active};
            for (int i = 0; i < 3; ++i) {
                const Vec<T> row = load(rows[i] + n), wide = i ? row : row + apart * (1 - share);
                store(iterate.rows[i] + n, row);
                store(average.rows[i] + n, lerp(load(average.rows[i] + n), wide, share));
            }
        }
        return {sum(totals[0]), sum(totals[1]), sum(totals[2]), sum(totals[3]), sum(totals[4])};
    }

    // What `tol` bounds, after a move by `step`. While λ is far too low, x stands still and only
    // the `rise` of log λ shows it.
    T change(Index k, const Movement<T>& moved, T new_error, T step, T rise) {
        T own = at_least(std::sqrt(moved.size / new_error),
                         T(ERROR_WEIGHT) * std::abs(std::log(new_error / error)));
        own = at_least(own * (T(USUAL_STEP) / step), rise);
        // An iterate with huge error bars has not arrived just because it stays within them.
        const T bar = at_most(new_error, T(LARGEST_ERROR) * moved.whole + T(1e-30));
        const T drift = at_least(std::sqrt(moved.apart / bar) / averaged(k), rise);
        error = new_error, relative_error = error / (moved.whole + T(1e-30));
        circling = averaged(k) >= LEAST_AVERAGED && drift < own;
        return circling ? drift : own;
    }
};

}  // namespace dolsbl
