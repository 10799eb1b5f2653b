// DoLSBL. It follows `_dolsbl/step.py`, `_dolsbl/solver.py` and `_dolsbl/tuning.py`.
#pragma once

#include "dolsbl/differences.h"
#include "dolsbl/guards.h"
#include "dolsbl/schedule.h"
#include "engine/problem.h"
#include "posterior/pooled.h"

namespace dolsbl {

template <class T, bool C>
class DoLSBL {
public:
    using Real = T;
    static constexpr bool is_complex = C, accurate = false;
    static constexpr Index warm_up = RAMP + 1;

    // One task: its problem, its iterate and the posterior there.
    struct Slot {
        Problem<T, C> problem;
        Posterior<T> posterior;
        Index task = 0, k = 0;
        T lam = 0;
        T *z, *u, *d;

        Slot(Arena& arena, const Call& call)
            : problem(arena, call),
              posterior(arena, Differences<T>::room(call)),
              z(arena.array<T>(Differences<T>::room(call))),
              u(arena.array<T>(Differences<T>::room(call))),
              d(arena.array<T>(Differences<T>::room(call))) {}
    };

    DoLSBL(Arena& arena, const Call& call)
        : call_(call),
          D_(arena, call),
          on_edges_(arena.array<T>(Differences<T>::room(call))),
          on_rows_(arena.array<T>(Differences<T>::room(call))) {}

    static bool resumes() { return false; }

    void prepare() { D_.prepare(); }

    // Equal variances that explain the power of Y that λ leaves.
    void start(Slot& s, const DictionaryBase<T>& H) const {
        T z = std::log(T(call_.sensors()) / T(call_.N));
        if (!call_.noise_var.given()) {
            z += std::log(at_most((1 - s.problem.lam) / (1 - T(USUAL_NOISE)), T(1)));
        }
        std::fill_n(s.z, call_.N, z);
        std::fill_n(s.u, round_up(D_.count, lanes<T>), T(0));
        std::fill_n(s.d, round_up(D_.count, lanes<T>), T(0));
        s.lam = s.problem.lam;
        ask(s, H);
    }

    // Given H diag(γ) Hᴴ in `work`.
    bool factorize(Slot& s, Factorization<T, C>& work) const {
        return work.factorize(s.posterior.lam);
    }

    // All of the posterior but q, given the factor.
    void observe(Slot& s, const PackedDictionary<T, C>& H, Factorization<T, C>& work,
                 Matrix<T, C> Uh = {}) const {
        Posterior<T>& p = s.posterior;
        work.solve(H, s.problem.Y, s.problem.cols, p.u_energy, Uh);
        p.residual = p.lam * p.lam * energy(work.Vh, s.problem.cols, H.M) + s.problem.spare_energy;
        p.noise_share = p.lam * work.inverse_trace() + T(call_.spare_rows);
    }

    // The whole posterior, on the pooled posterior.
    void infer(Slot& s, Pooled<T, C>& work) const {
        if (!s.k) work.observe(View<T, C>::of(s.problem.Y).transposed());
        work.infer(s.posterior);
    }

    // One step on z, u, d and λ. Gives what `tol` bounds.
    NOINLINE T step(Slot& s, const DictionaryBase<T>& H) {
        const Posterior<T>& p = s.posterior;
        Setting<T> setting(call_, s.task, s.k);
        // A numeric b0 asks for the paper's cost as it stands.
        const bool guarded = std::isnan(dol_settings(call_).b0) && !call_.noise_var.given();
        const bool ramping = s.k < RAMP;
        if (guarded && ramping) setting.b_factor *= patience(s.problem.lam, s.k);
        if (guarded && !ramping && !C) make_wary(setting, p.lam, T(dol_settings(call_).axes));
        const Index N = call_.N;
        const T L = T(call_.L);
        // Idle rows settle at b₀. Together they must stay well below λ, or they stand in for it.
        T b = p.lam * std::min(T(B_PER_NOISE), T(IDLE_POWER) * T(call_.sensors()) / T(N));
        T noise_b = p.lam * setting.negligible;
        if (!std::isnan(dol_settings(call_).b0)) {
            const Index i = s.problem.index;
            const T y_scale = s.problem.y_scale;
            b = given_b(call_.posed() ? call_.x_scale.of<T>(i) : y_scale / H.scale[0]);
            noise_b = given_b(call_.posed() ? call_.y_scale.of<T>(i) : y_scale);
        }
        b *= setting.b_factor;

        // The gradient of ½‖Dz − u + d‖².
        D_.apply(on_edges_, s.z);
        for (Index e = 0; e < D_.count; e += lanes<T>) {
            store(on_edges_ + e, load(on_edges_ + e) - load(s.u + e) + load(s.d + e));
        }
        D_.adjoint(on_rows_, on_edges_);

        constexpr T nearly_equal = T(NEARLY_EQUAL);
        const Vec<T> limit = splat(T(Z_RANGE) * std::log(Limits<T>::max()));
        Vec<T> moved = {}, poison = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> share = p.share(n), r = p.fit(n) + b / load(p.gamma + n);
            const Vec<T> c = setting.a + L * share, excess = r - c;
            // The logarithmic mean (r − c) / log(r / c), continued smoothly through r = c.
            const Vec<T> mean = (abs(excess) + nearly_equal * c) / (abs(log(r / c)) + nearly_equal);
            const Vec<T> descent = excess - setting.rho * load(on_rows_ + n);
            const Vec<T> curvature =
                mean * (1 / setting.step) + setting.rho * D_.curvature_bound(n);
            const Vec<T> old = load(s.z + n);
            const Vec<T> z = head(clamp(old + descent / curvature, -limit, limit), N - n);
            store(s.z + n, z);
            const Vec<T> change = head(abs(share * (z - old)), N - n);
            moved = at_least(moved, change), poison += change * 0;
        }

        // ADMM's steps 2 and 3: u ← S(Dz + d) and d ← d + Dz − u.
        D_.apply(on_edges_, s.z);
        const Vec<T> threshold = splat(setting.tau / setting.rho);
        for (Index e = 0; e < D_.count; e += lanes<T>) {
            const Vec<T> v = load(on_edges_ + e) + load(s.d + e),
                         d = clamp(v, -threshold, threshold);
            store(s.d + e, d), store(s.u + e, v - d);
        }

        const T old = s.lam,
                target = (p.residual + noise_b) / (setting.noise_a + L * p.noise_share);
        if (!call_.noise_var.given()) {
            s.lam = p.lam * std::pow(target / p.lam, setting.noise_step);
        }
        if (guarded && !ramping && starved(call_, p)) s.lam = at_least(s.lam, p.lam);
        const T noise_moved = at_most(p.noise_share, T(1)) * std::abs(s.lam - old) / p.lam;
        ask(s, H);
        return at_least(noise_moved, largest(moved)) + sum(poison);
    }

    // The posterior at the last iterate, as the result. True if there is nothing to report.
    NOINLINE bool conclude(Slot& s, bool converged, const PackedDictionary<T, C>& H,
                           Factorization<T, C>& work) {
        Posterior<T>& p = s.posterior;
        work.covariance(H, p.gamma);
        p.factored = factorize(s, work);
        observe(s, H, work, work.Uh);
        work.quadratic_forms(H, p.q);
        if (call_.score) {
            static_cast<T*>(call_.score)[s.task] = length(s, work);
            return true;
        }
        return write(s, converged, H, work.Uh, [&](Index first, Index count) {
            s.problem.read(s.problem.Y, first, count);
            work.solve(H, s.problem.Y, count, p.u_energy, work.Uh);
        });
    }

    bool conclude(Slot& s, bool converged, const DictionaryBase<T>& H, Pooled<T, C>& work) {
        infer(s, work);
        return write(s, converged, H, work.Uh, [](Index, Index) {});
    }

private:
    const Call& call_;
    Differences<T> D_;
    T *on_edges_, *on_rows_;

    // Where Y was compressed, `solve(first, count)` puts U for some of its snapshots into `Uh`.
    template <class Solve>
    bool write(Slot& s, bool converged, const DictionaryBase<T>& H, Matrix<T, C> Uh, Solve solve) {
        const Posterior<T>& p = s.posterior;
        const bool broken = !p.factored || !std::isfinite(p.residual);
        Output<T, C> answer(call_, s.problem, H, broken);
        Index active = 0;
        for (Index n = 0; n < call_.N; ++n) {
            // A row is active if it puts more energy into Y than noise puts into one direction.
            const T gamma = p.gamma[n], received = gamma * (gamma * p.u_energy[n]) * H.energy[n];
            const T x_var = gamma * at_least(1 - gamma * p.q[n], T(0));
            const bool stands_out = received > T(call_.L + 1) * p.lam;
            answer.row(n, x_var, gamma, stands_out);
            active += stands_out;
        }
        // At tol=0 the caller has chosen where to stop.
        const Status status = call_.tol > 0 ? judged(call_, p, active, on_rows_) : Status::none;
        for (Index first = 0, held = s.problem.cols; first < call_.L; first += held) {
            const Index count = std::min(held, call_.L - first);
            if (held < call_.L) solve(first, count);
            answer.mean(Uh, p.gamma, first, count);
        }
        return answer.close(s.lam, s.k, converged, broken ? Status::broken : status);
    }

    // The variances that the next posterior is for.
    void ask(Slot& s, const DictionaryBase<T>& H) const {
        Posterior<T>& p = s.posterior;
        for (Index n = 0; n < call_.N; n += lanes<T>) {
            store(p.gamma + n, head(exp(load(s.z + n)), call_.N - n));
        }
        p.lam = at_least(s.lam, least_noise(H, p.gamma, call_.N, call_.M));
    }

    // The caller's b₀ in working units.
    T given_b(T scale) const {
        scale = at_least(scale, T(1e-18));
        return clamp(T(dol_settings(call_).b0) / (scale * scale), T(1e-30), T(1e30));
    }

    // Nats for Y given the variances, plus nats for the variances themselves.
    T length(const Slot& s, const Factorization<T, C>& work) {
        const Posterior<T>& p = s.posterior;
        Vec<T> fit = {}, charged = {};
        for (Index n = 0; n < call_.N; n += lanes<T>) {
            fit += head(p.fit(n), call_.N - n);
            store(on_rows_ + n, load(s.z + n) + log(1 + 1 / (p.share(n) + T(1e-9))));
        }
        D_.apply(on_edges_, on_rows_);
        for (Index e = 0; e < D_.count; e += lanes<T>) charged += abs(load(on_edges_ + e));
        D_.apply(on_edges_, s.z);
        for (Index e = 0; e < D_.count; e += lanes<T>) {
            charged += 1 - exp(-abs(load(on_edges_ + e)));
        }
        const T log_det = T(call_.spare_rows) * std::log(p.lam) + work.log_det();
        const T misfit = T(call_.L) * log_det + sum(fit) + p.residual / p.lam;
        return misfit * T(C ? 1 : 0.5) + T(NATS_PER_UNIT / dol_settings(call_).axes) * sum(charged);
    }
};

}  // namespace dolsbl
