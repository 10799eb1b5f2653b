// The prior on the amplitudes: row n is √g θₙ, and θ is a unit first-order autoregression.
// It follows `_bayes/ep/amplitudes.py`.
#pragma once

#include "bayes/lines.h"
#include "linalg/matrices.h"

namespace dolsbl {

// A Gaussian for each row or segment: its precision, and that times the mean of each snapshot.
template <class T, bool C>
struct Gaussians {
    T* precision;
    Matrix<T, C> shift;

    Gaussians(Arena& arena, Index snapshots, Index room)
        : precision(arena.array<T>(room)), shift(arena, snapshots, room) {}

    void fill(Index snapshots, T value) const {
        std::fill_n(precision, shift.stride, value);
        clear(shift, snapshots);
    }

    // From θ to mean + √left θ. A row whose column has no energy gets no mean.
    NOINLINE void move(const T* mean, T left, const T* energies, Index snapshots, Index N) const {
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> own = load(precision + n) * (1 / left);
            const Vec<T> seen = load(energies + n) > 0 ? own : Vec<T>{};
            for (Index l = 0; l < snapshots; ++l) {
                Number<Vec<T>, C> moved = shift.get(l, n) * (1 / std::sqrt(left));
                moved.re += seen * mean[l];
                shift.put(l, n, moved);
            }
            store(precision + n, own);
        }
    }
};

// A Kalman smoother for θₙ₊₁ = ρθₙ + innovation. It adds to `total` what the other rows of its line
// add to each row's N(0, 1). The `ends` enter the segments, and are made ready for the next pass.
template <class T, bool C>
NOINLINE void smooth(const Gaussians<T, C>& total, const Gaussians<T, C>& messages, Index snapshots,
                     Number<T, C> rho, const Gaussians<T, C>* ends, const Lines<T>& lines) {
    const Index steps = lines.steps;
    const T kept = abs2(rho);
    for (Index first = 0; first < lines.segments; first += lanes<T>) {
        Vec<T> gain[2][SEGMENT], re[SEGMENT], im[SEGMENT] = {};
        Vec<T> added_re[SEGMENT], added_im[SEGMENT];
        lines.fold(re, 1, messages.precision, first, 0);
        std::fill_n(added_re, steps, splat(T(-2)));
        for (int back = 0; back < 2; ++back) {
            Vec<T> passed = load(ends[back].precision + first);
            for (Index i = 0; i < steps; ++i) {
                const Index t = back ? steps - 1 - i : i;
                added_re[t] += passed, passed += re[t];
                passed *= gain[back][t] = 1 / (kept + (1 - kept) * passed);
            }
            store(ends[back].precision + first, passed);
        }
        lines.template unfold<true>(total.precision, added_re, 1, first);

        for (Index l = 0; l < snapshots; ++l) {
            lines.fold(re, 1, messages.shift.from(l).re, first, 0);
            if constexpr (C) lines.fold(im, 1, messages.shift.from(l).im, first, 0);
            for (int back = 0; back < 2; ++back) {
                const Number<T, C> turn = back ? conj(rho) : rho;
                Number<Vec<T>, C> passed = ends[back].shift.get(l, first);
                for (Index i = 0; i < steps; ++i) {
                    const Index t = back ? steps - 1 - i : i;
                    added_re[t] = back ? added_re[t] + passed.re : passed.re;
                    added_im[t] = back ? added_im[t] + passed.im : passed.im;
                    passed = (passed + Number<Vec<T>, C>{re[t], im[t]}) * turn * gain[back][t];
                }
                ends[back].shift.put(l, first, passed);
            }
            lines.template unfold<true>(total.shift.from(l).re, added_re, 1, first);
            if constexpr (C)
                lines.template unfold<true>(total.shift.from(l).im, added_im, 1, first);
        }
    }
    lines.hand_on(ends[0].precision, ends[1].precision, 1, 1);
    for (Index l = 0; l < snapshots; ++l) {
        lines.hand_on(ends[0].shift.from(l).re, ends[1].shift.from(l).re, 0, 0);
        if constexpr (C) lines.hand_on(ends[0].shift.from(l).im, ends[1].shift.from(l).im, 0, 0);
    }
}

// The ρ that the cavities suggest, shrunk to zero where it is not significant.
//
// `r` is x plus noise of variance `v`, and x has about the variance `power`. `energy` is the mean
// of |r|² under the snapshots' `weight`, which stands for `count` real numbers.
template <class T, bool C>
Number<T, C> correlation(Matrix<T, C> r, const T* energy, const T* v, const T* power,
                         const T* weight, Index snapshots, T count, const Lines<T>& lines) {
    Number<Vec<T>, C> products = {};
    Vec<T> bounds = {}, chances = {};
    const Index pairs = lines.count * lines.length - lines.lag;
    for (Index a = 0, b = lines.lag; a < pairs; a += lanes<T>, b += lanes<T>) {
        const auto linked = [&](Vec<T> x) { return head(x * load(lines.linked() + b), pairs - a); };
        const Vec<T> in_a = 1 / (load(power + a) + load(v + a)), signal_a = load(power + a) * in_a;
        const Vec<T> in_b = 1 / (load(power + b) + load(v + b)), signal_b = load(power + b) * in_b;
        Number<Vec<T>, C> product = {};
        for (Index l = 0; l < snapshots; ++l) {
            product = product + r.get(l, b) * conj(r.get(l, a)) * weight[l];
        }
        product = product * (sqrt(signal_a * in_a) * sqrt(signal_b * in_b));
        products = products + Number<Vec<T>, C>{linked(product.re), linked(product.im)};
        const Vec<T> both = (load(energy + b) - load(v + b)) * in_b * signal_a +
                            (load(energy + a) - load(v + a)) * in_a * signal_b;
        bounds += linked(at_least(both, Vec<T>{}));
        chances += linked(signal_a * signal_b);
    }
    const Number<T, C> product{sum(products.re), sum(products.im)};
    const T size = abs2(product), chance = T(SIGNIFICANT) * sum(chances) / count + T(1e-9);
    const T bound = at_least(sum(bounds) / 2, std::sqrt(size + T(1e-20)) / T(MOST_CORRELATION));
    return product * (size * size / ((size * size + chance * chance) * bound));
}

// Along one direction: ρ, and the messages that enter the segments.
template <class T, bool C>
struct Amplitudes {
    T overlap = 0;  // the mean |hₙᴴhₙ₊₁|² of neighbouring columns
    Number<T, C> correlation = {};
    Gaussians<T, C> ends[2];

    Amplitudes(Arena& arena, Index snapshots, Index segments)
        : ends{{arena, snapshots, segments}, {arena, snapshots, segments}} {}

    void start(Index snapshots) {
        correlation = {};
        for (const Gaussians<T, C>& end : ends) end.fill(snapshots, 1);
    }

    bool coherent() const { return overlap > T(COHERENT); }
};

}  // namespace dolsbl
