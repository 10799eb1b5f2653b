// BayesDoLSBL on the loop: its posterior and its result. It follows `_bayes/solver.py`.
#pragma once

#include "bayes/step.h"
#include "posterior/pooled.h"

namespace dolsbl {

template <class T, bool C>
class Bayes {
public:
    using Real = T;
    using Slot = State<T, C>;
    static constexpr bool is_complex = C, accurate = true;
    static constexpr Index warm_up = WARM_UP;

    Bayes(Arena& arena, const Call& call)
        : call_(call),
          M(call.M),
          N(call.N),
          held_(Problem<T, C>::snapshots_held(call)),
          ep_(arena, call),
          ones_(arena.array<T>(N)),
          residual_(arena, M, round_up(held_, lanes<T>)) {}

    void prepare() {
        ep_.prepare();
        std::fill_n(ones_, N, T(1));
    }

    bool resumes() const { return ep_.resumes(); }

    template <class Dictionary>
    void start(Slot& s, const Dictionary& H) const {
        s.snapshots.find(s.problem.Y);
        for (Index first = 0; bayes_settings(call_).nonnegative && first < call_.L;
             first += held_) {
            const Index count = std::min(held_, call_.L - first);
            s.problem.read(s.problem.Y, first, count);
            s.snapshots.add_to_mean(s.problem.Y, count);
        }
        ep_.start(s, H);
    }

    // Given H diag(γ) Hᴴ in `work`.
    bool factorize(Slot& s, Factorization<T, C>& work) const {
        for (Index m = 0; m < M; ++m) work.sigma.from(m, m).re[0] += s.noise.lam[m];
        return work.factorize(0);
    }

    // All of the posterior but q, given the factor.
    NOINLINE void observe(Slot& s, const PackedDictionary<T, C>& H,
                          Factorization<T, C>& work) const {
        for (Index l = 0; l < held_; ++l) {
            mix<Mix::conjugate>(work.spare_row, M, along(s.sites.mean.from(l)), H.Ht, s.k ? N : 0);
            for (Index m = 0; m < M; ++m) {
                residual_.set(m, l, s.snapshots.Yt.at(l, m) - work.spare_row.at(0, m));
            }
        }
        work.solve(H, residual_, held_, s.posterior.u_energy, s.sites.U);
        note_sensors(s, work.Vh, [&](Index m) {
            Vec<T> diagonal = {};
            for (Index i = m; i < M; ++i) diagonal += abs2(work.W().get(i, m));
            return diagonal;
        });
    }

    // The whole posterior, on the pooled posterior.
    void infer(Slot& s, Pooled<T, C>& work) const {
        if (!s.k) work.observe(View<T, C>::of(s.snapshots.Yt));
        work.infer(s.posterior, s.k ? s.sites.mean : Matrix<T, C>{}, s.noise.lam, s.sites.U);
        note_sensors(s, work.Vh, [&](Index m) { return load(work.diagonal + m); });
    }

    T step(Slot& s, const DictionaryBase<T>& H) { return ep_.step(s, H); }

    // True if there is nothing to report.
    template <class Work>
    NOINLINE bool conclude(Slot& s, bool converged, const DictionaryBase<T>& H, Work& work) {
        const Marginals<T, C>& found = s.answer.steadier();
        const bool broken = !s.posterior.factored || !std::isfinite(s.posterior.residual);
        Output<T, C> out(call_, s.problem, H, broken);
        for (Index n = 0; n < N; ++n) {
            T variance = found.rows[0][n] * s.snapshots.error;
            for (Index l = 0; l < held_ && call_.L > 1; ++l)
                variance += abs2(found.x.at(l, n)) * s.snapshots.turning(l, s.noise.level);
            out.row(n, variance, found.rows[1][n], found.rows[2][n] > T(0.5));
            out.detail(0, N)[n] = clamp(found.rows[2][n], T(0), T(1));
        }
        const T own = s.noise.level / s.noise.common;
        for (Index m = 0; m < M; ++m) {
            out.detail(1, M)[m] = s.noise.wanted[m] * own * s.problem.y_scale * s.problem.y_scale;
        }
        out.detail(3, 2)[0] = s.noise.kappa, out.detail(3, 2)[1] = s.noise.of_gains;
        for (Index first = 0; first < call_.L; first += held_) {
            const Index count = std::min(held_, call_.L - first);
            s.problem.read(s.problem.Y, first, count);
            s.snapshots.turn_back(residual_, s.problem.Y, count);
            for (Index l = 0; l < count; ++l) {
                mix<Mix::conjugate>(work.Uh.from(l), N, residual_.from(0, l), found.x, held_);
            }
            out.mean(work.Uh, ones_, first, count);
        }
        clear(residual_, M);
        std::memcpy(out.detail(2, sizeof(s.diagnostics) / sizeof(T)), &s.diagnostics,
                    sizeof(s.diagnostics));
        const bool clean =
            out.close(s.noise.level, s.k, converged, broken ? Status::broken : Status::none);
        return clean &&
               !(call_.tol > 0 && s.diagnostics.doubtful(call_, s.problem.weak_direction,
                                                         s.snapshots.mean_share() / H.mean_share));
    }

private:
    const Call& call_;
    const Index M, N, held_;
    Propagation<T, C> ep_;
    T* ones_;
    Matrix<T, C> residual_;  // Y − Hμ

    // `diagonal(m)` gives a vector of the diagonal of Σ⁻¹.
    template <class Diagonal>
    void note_sensors(Slot& s, Matrix<T, C> Vh, Diagonal diagonal) const {
        for (Index m = 0; m < M; m += lanes<T>) {
            Vec<T> v_energy = {};
            for (Index l = 0; l < held_; ++l)
                v_energy += s.snapshots.weight[l] * abs2(Vh.get(l, m));
            const Vec<T> lam = load(s.noise.lam + m);
            store(s.noise.residual + m, lam * lam * v_energy);
            store(s.noise.top_residual + m, lam * lam * abs2(Vh.get(s.snapshots.top, m)));
            store(s.noise.share + m, lam * diagonal(m));
        }
        s.posterior.residual = std::accumulate(s.noise.residual, s.noise.residual + M, T(0));
        s.posterior.noise_share = std::accumulate(s.noise.share, s.noise.share + M, T(0));
    }
};

}  // namespace dolsbl
