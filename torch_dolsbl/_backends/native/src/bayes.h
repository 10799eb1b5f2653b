// BayesDoLSBL. It follows `_solvers/bayes_step.py` and `_solvers/bayes.py`.
#pragma once

#include "belief.h"

namespace dolsbl {

template <class T, bool C>
class Bayes {
    static constexpr Index learn_from = 2, adapt_from = 4, average_from = 16, least_averaged = 12;
    static constexpr T first_stride = T(0.6), shortest = T(0.2), longest = T(0.8);
    static constexpr T parts = C ? 2 : 1, most_numbers = 5 * parts, eps = Limits<T>::epsilon();

public:
    using Real = T;
    using Slot = Belief<T, C>;
    static constexpr bool is_complex = C, accurate = true;
    static constexpr Index warm_up = learn_from + 4;

    Bayes(Arena& arena, const Call& call)
        : call_(call),
          M(call.M),
          N(call.N),
          held_(Problem<T, C>::snapshots_held(call)),
          directions_(Lines<T>::directions(call)),
          density_(std::min(T(0.5), T(0.6) * T(M) / T(N))),
          lines_{{arena, call, false}, {arena, call, true}},
          sites_(arena, N, held_),
          context_(arena, level_count, row_room<T>(N)),
          told_(arena, directions_ > 1 ? level_count : 0, row_room<T>(N)),
          residual_(arena, M, round_up(held_, lanes<T>)) {}

    void prepare() {
        for (Index d = 0; d < directions_; ++d) lines_[d].prepare();
        first_.set_first(density_);
    }

    // Equal variances, and no correlation.
    NOINLINE void start(Slot& s, const Dictionary<T, C>& H) const {
        s.snapshots.find(s.problem.Y);
        const bool known = call_.noise_var.given();
        s.level = at_least(known ? s.problem.lam : s.snapshots.first_level(s.problem.lam), eps);
        s.snapshots.weigh(s.level, 1);
        std::fill_n(s.lam, M, s.level * s.snapshots.noise);
        std::fill_n(s.posterior.gamma, N, T(0.9) * T(std::min(M, N)) / T(N));
        for (Index d = 0; d < directions_; ++d) {
            Chain<T, C>& chain = s.chains[d];
            chain.transitions = first_, chain.correlation = {};
            chain.may_correlate = H.overlap(lines_[d].lag) < T(0.15);
            for (int k = 0; k < 2 * level_count; ++k) {
                std::fill_n(chain.level_ends[k], chain.level_ends.stride,
                            k < level_count ? outset(density_, k) : 1);
            }
            for (const Gaussians<T, C>& end : chain.amplitude_ends) end.fill(held_, 1);
        }
        if (directions_ > 1) std::fill_n(s.across[0], level_count * s.room, T(1));
        s.messages.fill(held_, 0);
        for (const Matrix<T, C>& a : {s.mean, s.last.x, s.average.x, s.moved}) clear(a, held_);
        std::fill_n(s.average.rows[0], 3 * s.room, T(0));
        s.stride = first_stride, s.error = 1;
        ask(s);
    }

    // Given H diag(γ) Hᴴ in `work`.
    bool factorize(Slot& s, Factorization<T, C>& work) const {
        for (Index m = 0; m < M; ++m) work.sigma.from(m, m).re[0] += s.sensors.lam[m];
        return work.factorize(0);
    }

    // All of the posterior but q, given the factor.
    NOINLINE void observe(Slot& s, const Dictionary<T, C>& H, Factorization<T, C>& work) const {
        for (Index l = 0; l < held_; ++l) {
            mix<Mix::conjugate>(work.spare_row, M, along(s.mean.from(l)), H.Ht, s.k ? N : 0);
            for (Index m = 0; m < M; ++m) {
                residual_.set(m, l, s.snapshots.Yt.at(l, m) - work.spare_row.at(0, m));
            }
        }
        work.solve(H, residual_, held_, s.posterior.u_energy, s.U);
        for (Index m = 0; m < M; m += lanes<T>) {
            Vec<T> v_energy = {}, diagonal = {};
            for (Index l = 0; l < held_; ++l)
                v_energy += s.snapshots.weight[l] * abs2(work.Vh.get(l, m));
            for (Index i = m; i < M; ++i) diagonal += abs2(work.W().get(i, m));
            const Vec<T> lam = load(s.sensors.lam + m);
            store(s.sensors.residual + m, lam * lam * v_energy),
                store(s.sensors.share + m, lam * diagonal);
        }
        s.posterior.residual = std::accumulate(s.sensors.residual, s.sensors.residual + M, T(0));
        s.posterior.noise_share = std::accumulate(s.sensors.share, s.sensors.share + M, T(0));
    }

    // One iteration of expectation propagation. Gives what `tol` bounds.
    NOINLINE T step(Slot& s, const Dictionary<T, C>&) {
        const T* weight = s.snapshots.weight;
        const T count = s.snapshots.count * parts;
        const T fitted = at_least(1 - s.posterior.noise_share / T(M), T(0.01));
        const T numbers = at_most(count, most_numbers / fitted), old_error = s.error;
        sites_.cavity(s.posterior, s.mean, s.U, weight, std::max<Index>(M - N, 0));
        average(s, numbers);

        const Movement movement = move(s);
        T change = at_least(std::sqrt(movement.size / s.error),
                            std::abs(std::log(s.error / old_error)) / 4);
        change *= first_stride / s.stride;
        if (s.k >= adapt_from) {
            const T both = movement.size * movement.last_size / (s.error * s.error);
            const T cosine = movement.turn / s.error / std::sqrt(both + T(1e-12));
            s.stride = clamp(s.stride * std::exp(T(0.4) * cosine), shortest, longest);
        }
        const T pace = at_most(s.stride / first_stride, T(1));

        const T unresolved = sites_.stand_in(s.posterior.gamma, s.mean, s.U, s.stride,
                                             std::pow(sites_.scale, pace - 1));
        sites_.send(s.messages, s.k > learn_from ? T(0.83) * s.stride : 1);
        for (Index d = 0; d < directions_ && s.k >= learn_from; ++d) {
            Chain<T, C>& chain = s.chains[d];
            chain.transitions.learn(counts_[d], first_, pace);
            if (!chain.may_correlate) continue;
            const Number<T, C> c = correlation(sites_.r, sites_.energy, sites_.v, sites_.power,
                                               weight, held_, count, lines_[d]);
            chain.correlation = lerp(chain.correlation, c, pace);
        }

        const T old_level = s.level;
        learn_noise(s, pace, unresolved / T(M));
        change = at_least(change, std::log(s.level / old_level) / (2 * pace));
        ask(s);

        const T averaged = T(std::max<Index>(1, s.k + 1 - average_from));
        const T drift = std::sqrt(movement.apart / s.error) / averaged;
        s.average_is_steadier = averaged >= least_averaged && drift < change;
        return s.average_is_steadier ? drift : change;
    }

    // True if there is nothing to report.
    NOINLINE bool conclude(Slot& s, bool converged, const Dictionary<T, C>& H,
                           Factorization<T, C>& work) {
        const Finding<T, C>& found = s.average_is_steadier ? s.average : s.last;
        const bool broken = !s.posterior.factored || !std::isfinite(s.posterior.residual);
        const T noise = s.snapshots.noise, gain = s.snapshots.mean_gain() / noise;
        Answer<T, C> answer(call_, s.problem, H, broken);
        for (Index n = 0; n < N; ++n) {
            answer.row(n, found.rows[0][n] * gain, found.rows[1][n], found.rows[2][n] > T(0.5));
            answer.p_active(n, clamp(found.rows[2][n], T(0), T(1)));
        }
        for (Index m = 0; m < M; ++m) answer.sensor_noise(m, s.lam[m] / noise);
        std::fill_n(context_[0], N, T(1));
        for (Index first = 0; first < call_.L; first += held_) {
            const Index count = std::min(held_, call_.L - first);
            s.problem.read(s.problem.Y, first, count);
            s.snapshots.turn_back(residual_, s.problem.Y, count);
            for (Index l = 0; l < count; ++l) {
                mix<Mix::conjugate>(work.Uh.from(l), N, residual_.from(0, l), found.x, held_);
            }
            answer.mean(work.Uh, context_[0], first, count);
        }
        clear(residual_, M);
        return answer.close(s.level, s.k, converged, broken ? Trouble::broken : Trouble::none);
    }

private:
    // Energies of x's change, of the change before, and of x less its running mean; and the inner
    // product of the two changes.
    struct Movement {
        T size, last_size, apart, turn;
    };

    const Call& call_;
    const Index M, N, held_, directions_;
    const T density_;  // the share of the rows that are active, before anything is learned
    Lines<T> lines_[2];
    Sites<T, C> sites_;
    Passes<T> passes_;
    Transitions<T> first_, counts_[2];
    Planes<T> context_, told_;
    Matrix<T, C> residual_;  // Y − Hμ

    // The λ that the next posterior is for.
    void ask(Slot& s) const {
        const T least = noise_floor(s.posterior.gamma, N, M);
        for (Index m = 0; m < M; ++m) s.sensors.lam[m] = at_least(s.lam[m], least);
        s.posterior.lam = s.sensors.lam[0];
    }

    // Each row under its true prior.
    void average(Slot& s, T numbers) {
        sites_.predicted.fill(held_, 1);
        for (Index d = 0; d < directions_; ++d) {
            const Chain<T, C>& chain = s.chains[d];
            // Without a correlation the rows tell each other nothing. The first is learned later.
            if (s.k <= learn_from || !chain.may_correlate) continue;
            smooth(sites_.predicted, s.messages, held_, chain.correlation, chain.amplitude_ends,
                   lines_[d]);
        }
        sites_.weigh(s.snapshots.weight, numbers);
        for (Index d = 0; d < directions_; ++d) {
            const Planes<T>& seen = directions_ > 1 ? told_ : sites_.seen;
            for (Index i = 0; directions_ > 1 && i < level_count * s.room; i += lanes<T>) {
                store(told_[0] + i, load(sites_.seen[0] + i) * load(s.across[0] + i));
            }
            const Chain<T, C>& chain = s.chains[d];
            passes_.run(lines_[d], seen, chain.transitions, chain.level_ends, density_, context_,
                        counts_[d]);
            add_weights(sites_.weights, T(d) / 2, context_, seen, N);
            if (directions_ > 1) crossing(s.across, context_, N);
        }
        s.error = sites_.moments(numbers) + sites_.typical;
    }

    // Takes the linear posterior's mean as x, and into the running mean.
    Movement move(Slot& s) const {
        const T share = 1 / T(std::max<Index>(1, s.k + 1 - average_from));
        Vec<T> totals[4] = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            Vec<T> size = {}, last_size = {}, apart = {}, turn = {};
            for (Index l = 0; l < held_; ++l) {
                const T weight = s.snapshots.weight[l];
                const auto x = s.mean.get(l, n) + s.U.get(l, n) * load(s.posterior.gamma + n);
                const auto moved = x - s.last.x.get(l, n), before = s.moved.get(l, n);
                const auto off = x - s.average.x.get(l, n);
                size += weight * abs2(moved), last_size += weight * abs2(before);
                apart += weight * abs2(off), turn += weight * inner(moved, before);
                s.last.x.put(l, n, x), s.moved.put(l, n, moved);
                s.average.x.put(l, n, s.average.x.get(l, n) + off * share);
            }
            const Vec<T> energies[] = {size, last_size, apart, turn};
            for (int i = 0; i < 4; ++i) totals[i] += head(energies[i], N - n);
            const T* rows[] = {sites_.variance, sites_.power, sites_.p_active};
            for (int i = 0; i < 3; ++i) {
                const Vec<T> row = load(rows[i] + n), wide = i ? row : row + apart * (1 - share);
                store(s.last.rows[i] + n, row);
                store(s.average.rows[i] + n, lerp(load(s.average.rows[i] + n), wide, share));
            }
        }
        return {sum(totals[0]), sum(totals[1]), sum(totals[2]), sum(totals[3])};
    }

    // The next common level and each sensor's variance, and with them the snapshots' weights.
    void learn_noise(Slot& s, T pace, T unresolved) const {
        Snapshots<T, C>& snapshots = s.snapshots;
        const bool known = call_.noise_var.given();
        const T count = snapshots.count * parts;
        // A λ that the dtype does not resolve has been raised.
        T old = s.level * snapshots.noise;
        for (Index m = 0; m < M; ++m) {
            if (s.sensors.lam[m] > s.lam[m]) old = at_least(old, s.sensors.lam[m]);
        }
        const T wanted = known ? old : s.sensors.common_level(old, count);
        const T level =
            old * std::pow(sites_.scale * wanted / old + T(1e-6), pace / 2) / snapshots.noise;
        s.level =
            at_least(known ? s.problem.lam : at_most(level, snapshots.most_noise()), eps * eps);
        snapshots.weigh(s.level, unresolved);

        const T usual = wanted + T(1e-6) * old;
        for (Index m = 0; m < M; m += lanes<T>) {
            const Vec<T> each =
                s.sensors.each_level(m, usual, sites_.scale, at_most(count, most_numbers));
            const Vec<T> excess =
                lerp(log(load(s.sensors.lam + m) / old), log(each / usual), pace / 2);
            store(s.lam + m, s.level * snapshots.noise * (M > 1 ? exp(excess) : splat(T(1))));
        }
    }
};

}  // namespace dolsbl
