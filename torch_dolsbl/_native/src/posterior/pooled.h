// The posterior that pays only for the active rows.
// It follows `_posterior/pooled.py` and `_posterior/woodbury.py`.
#pragma once

#include "posterior/chosen.h"
#include "posterior/dense.h"
#include "posterior/pooling.h"
#include "posterior/selection.h"

namespace dolsbl {

// A thread has one, for the problem in hand.
template <class T, bool C>
class Pooled {
public:
    SpectralDictionary<T, C> H;
    const Index M, N, L;
    Matrix<T, C> Vh;  // (Y − Hμ)ᴴΣ⁻¹ and the diagonal of Σ⁻¹, if each sensor has a λ
    T* diagonal;
    Matrix<T, C> Uh;  // room for Uᴴ
    Matrix<T, C> spare_row;

    Pooled(Arena& arena, const GivenSpectral& given, Index sensors, Index snapshots)
        : H(arena, given),
          M(sensors),
          N(H.N),
          L(snapshots),
          Vh(arena, L, padded<T>(M)),
          diagonal(arena.array<T>(padded<T>(M))),
          Uh(arena, L, round_up(N, 2 * lanes<T>)),
          spare_row(arena, 1, padded<T>(M)),
          selection_(arena, H, given.selection, M, L),
          measured_(arena, selection_.index ? L : 0, padded<T>(M)),
          left_(arena, selection_.index ? L : 0, padded<T>(M)),
          room_(given.room + given.room / ROWS_TO_A_SENSOR),
          chosen_(arena, H, room_, L),
          among_(arena, H, H.uneven ? given.room : 0, 0),
          Y_(arena, L, H.turned),
          R_(arena, L, H.turned),
          V_(arena, L, H.turned),
          Z_(arena, L, staggered<T>(room_)),
          half_(arena, L, staggered<T>(room_)),
          system_(arena, padded<T>(room_), 2 * padded<T>(room_) + lanes<T>),
          inverse_(arena, H.tight && !H.uneven ? 0 : room_, staggered<T>(room_)),
          gamma_(arena.array<T>(round_up(N, lanes<T>))),
          lam_(arena.array<T>(padded<T>(M))),
          weight_(arena.array<T>(H.turned)),
          for_trace_(arena.array<T>(H.turned)),
          root_(arena.array<T>(room_)),
          taken_(arena.array<T>(padded<T>(room_))),
          index_(arena.array<Index>(room_)),
          among_index_(arena.array<Index>(room_)) {}

    // Takes Yᵀ for the posteriors that follow.
    void observe(View<T, C> Yt) {
        if (!selection_.index) return H.forward(Part::sensors, Y_, Yt.conjugated(), L, Into::set);
        for (Index l = 0; l < L; ++l) {
            for (Index m = 0; m < M; ++m) measured_.set(l, m, Yt.conjugated().at(l, m));
        }
    }

    // log|S| + M log tr(YᴴS⁻¹Y), where S is HHᴴ at a mean eigenvalue of one, plus `shift`.
    T cost(T shift) const {
        const T mean = std::accumulate(H.values, H.values + H.turned, T(0)) / T(M);
        Vec<T> log_det = {}, white = {};
        H.each_vector([&](Index at, Index left) {
            const Vec<T> value = load(H.values + at) / mean + shift;
            log_det += head(log(value), left);
            for (Index l = 0; l < L; ++l) white += abs2(Y_.get(l, at)) / value;
        });
        return sum(log_det) + T(M) * std::log(sum(white));
    }

    // For a γ that is pooled already, a mean, and each sensor's λ: q, U, `Vh` and `diagonal`.
    void infer(Posterior<T>& p, Matrix<T, C> mean, const T* lam, Matrix<T, C> U) {
        std::copy_n(p.gamma, N, gamma_);
        pool_sensors(lam_, lam, M);
        if (!(p.factored = invert(*std::min_element(lam_, lam_ + M), true))) return;
        share_out(Part::rows, p.q), share_out(Part::sensors, diagonal);
        if (selection_.index) {
            p.factored = fill(mean);
        } else {
            solve(mean);
        }
        correlations(Part::rows, U), correlations(Part::sensors, Vh);
        keep_cavities(diagonal, Vh, lam, lam_, M);
    }

    // For any γ, no mean and one λ: all of the posterior, and `Uh`.
    void infer(Posterior<T>& p) {
        const T v = typical_cavity(p.gamma, H.energy, p.lam, N, M);
        for (Index n = 0; n < N; n += lanes<T>) {
            store(gamma_ + n, load(p.gamma + n) / (load(p.gamma + n) + v));
        }
        pool(gamma_, [&](Index) { return v; }, H, N, H.most_own);
        if (!(p.factored = invert(p.lam, false))) return;
        share_out(Part::rows, p.q);
        solve({}), correlations(Part::rows, Uh);
        keep_cavities(p.q, Uh, p.gamma, gamma_, N);
        // What the idle rows take out of Y beyond their pooled γ is the mean of a second solve.
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> more = load(p.gamma + n) - load(gamma_ + n);
            for (Index l = 0; l < L; ++l) Uh.put(l, n, Uh.get(l, n) * more);
        }
        solve(Uh), correlations(Part::rows, Uh);
        for (Index n = 0; n < N; n += lanes<T>) {
            Vec<T> total = {};
            for (Index l = 0; l < L; ++l) total += abs2(Uh.get(l, n));
            store(p.u_energy + n, total);
        }
        p.residual = p.lam * p.lam * energy(V_, L, H.turned), p.noise_share = of_sensors_;
    }

private:
    Selection<T, C> selection_;
    Matrix<T, C> measured_, left_;  // with a selection: Y, and what Hμ leaves of it
    const Index room_;
    Chosen<T, C> chosen_, among_;  // F, and the idle rows that get their own q
    Matrix<T, C> Y_, R_, V_;       // turned: Y, what is left of it, and V
    Matrix<T, C> Z_, half_, system_, inverse_;
    Matrix<T, C> W_;   // in `system_`: lower triangular, with C⁻¹ = WᴴW
    T *gamma_, *lam_;  // that Σ is built with
    T *weight_, *for_trace_;
    T *root_, *taken_;  // √d and dq of the chosen columns
    Index* index_;      // their places in their parts; the first `rows_` are rows
    Index* among_index_;
    Index rows_ = 0;
    T gamma0_ = 0, lam0_ = 0, noise_ = 0, of_rows_ = 0, of_sensors_ = 0;

    // False if there are more than there is room for.
    bool choose(Part part, const T* variances, Index count, T shared) {
        for (Index n = 0; n < count; ++n) {
            if (!(variances[n] > shared)) continue;
            const Index k = chosen_.count();
            if (k == room_) return false;
            index_[k] = n, root_[k] = std::sqrt(variances[n] - shared);
            chosen_.add(part, part == Part::rows ? n : selection_.place(n), root_[k]);
        }
        return true;
    }

    void weigh_residual() {
        for (Index l = 0; l < L; ++l) {
            H.each_vector(
                [&](Index at, Index) { V_.put(l, at, R_.get(l, at) * load(weight_ + at)); });
        }
    }

    // The factor of C, dq and the two traces. False if C has no room, or no factor.
    NOINLINE bool invert(T lam0, bool each_sensor) {
        gamma0_ = *std::min_element(gamma_, gamma_ + N), lam0_ = lam0, chosen_.reset();
        if (!choose(Part::rows, gamma_, N, gamma0_)) return false;
        rows_ = chosen_.count();
        if (each_sensor && !choose(Part::sensors, lam_, M, lam0)) return false;
        // From here on λ₀ is the λ̃ of a selection, and M counts all sensors.
        if (selection_.index) lam0 = selection_.noise(lam0, gamma0_, root_, chosen_.count());
        noise_ = lam0;
        const T all = T(H.M);

        Vec<T> signal = {}, noise = {};
        H.each_vector([&](Index at, Index left) {
            const Vec<T> own = gamma0_ * load(H.values + at), w = head(1 / (lam0 + own), left);
            store(weight_ + at, w), signal += own * w, noise += lam0 * w;
        });

        const Index K = chosen_.count();
        const Matrix<T, C> a = system_.in_rows_of(2 * padded<T>(K) + lanes<T>);
        W_ = a.from(0, padded<T>(K));
        clear(a, K);
        chosen_.weigh(weight_), chosen_.gram(a, chosen_);
        for (Index k = 0; k < K; ++k) a.from(k, k).re[0] += 1;
        if (!factor(a, K)) return false;
        for (Index j = 0; j < K; j += lanes<T>) {
            Vec<T> left = {};
            for (Index i = j; i < K; ++i) left += abs2(W_.get(i, j));
            store(taken_ + j, 1 - left);
        }

        // Only the smaller of the two traces is computed, which the other would lose to rounding.
        const bool rows_less = sum(signal) < all / 2;
        const T taken = std::accumulate(taken_, taken_ + K, T(0));
        T less = sum(rows_less ? signal : noise);
        if (H.tight) {
            less -= less / all * taken;
        } else {
            H.each_vector([&](Index at, Index) {
                const Vec<T> part = rows_less ? gamma0_ * load(H.values + at) : splat(lam0);
                store(for_trace_ + at, part * load(weight_ + at) * load(weight_ + at));
            });
            less -= trace_with_inverse(a, K);
        }
        const T more = all - taken - less;
        of_rows_ = rows_less ? less : more, of_sensors_ = rows_less ? more : less;
        return true;
    }

    // tr(C⁻¹G) for the chosen columns' inner products G under `for_trace_`, which go to `room`.
    T trace_with_inverse(Matrix<T, C> room, Index K) {
        constexpr Index block = 32;
        const Matrix<T, C> inverse = inverse_.in_rows_of(staggered<T>(K));
        for (Index i = 0; i < K; i += block) {
            const Index rows = std::min(block, K - i);
            multiply(inverse.from(i), View<T, C>::of(W_.from(i, i)).transposed().conjugated(),
                     W_.from(i), rows, i + rows, K - i);
        }
        chosen_.weigh(for_trace_), chosen_.gram(room, chosen_);
        T total = 0;
        for (Index i = 0; i < K; ++i) {
            T row = inverse.at(i, i).re * room.at(i, i).re / 2;
            for (Index j = 0; j < i; ++j) row += (inverse.at(i, j) * room.at(j, i)).re;
            total += 2 * row;
        }
        return total;
    }

    // V and Z for Y − Hμ, where `mean` may be empty.
    NOINLINE void solve(Matrix<T, C> mean) {
        copy_rows(R_, Y_, L, H.turned, T(1));
        if (mean.re) H.forward(Part::rows, R_, View<T, C>::of(mean), L, Into::subtract);
        const Index K = chosen_.count();
        weigh_residual();
        if (!K) return;
        // Two triangular products keep the rounding error out of the signal's subspace.
        clear(Z_, L);
        chosen_.adjoint(Z_, V_, L);
        correlate(half_, Z_, W_, L, K, K);
        multiply(Z_, View<T, C>::of(half_), W_, L, K, K);
        chosen_.subtract(R_, Z_, L);
        weigh_residual();
    }

    // The same with a selection, where `Y_` holds Ỹ − Hμ. False if that does not settle.
    NOINLINE bool fill(Matrix<T, C> mean) {
        const T total = T(H.M) * noise_ / of_sensors_, gain = total / (total - noise_ + lam0_);
        const T goal = T(SOLVE_TOLERANCE * SOLVE_TOLERANCE) * T(H.M * L) * total;
        clear(R_, L);
        if (mean.re) H.forward(Part::rows, R_, View<T, C>::of(mean), L, Into::set);
        take_from(measured_, left_, 1);
        copy_rows(Vh, left_, L, M, gain), clear(Y_, L);
        selection_.add_adjoint(Y_, Vh);
        for (Index step = 0; step < FILLING_STEPS; ++step) {
            solve({});
            each_turned(
                [&](Index l, Index at) { R_.put(l, at, Y_.get(l, at) - V_.get(l, at) * total); });
            take_from(left_, Vh, gain);
            selection_.add_adjoint(R_, Vh);
            Vec<T> change = {};
            each_turned([&](Index l, Index at) {
                const auto move = R_.get(l, at) - Y_.get(l, at);
                change += abs2(move);
                Y_.put(l, at, Y_.get(l, at) + move * T(FILLING_DAMPING));
            });
            if (!(sum(change) > goal)) return sum(change) <= goal;
        }
        return false;
    }

    template <class F>
    void each_turned(F f) const {
        for (Index l = 0; l < L; ++l) H.each_vector([&](Index at, Index) { f(l, at); });
    }

    // (a − TR) times a factor.
    void take_from(Matrix<T, C> a, Matrix<T, C> out, T factor) const {
        selection_.forward(out, R_);
        for (Index l = 0; l < L; ++l) {
            for (Index m = 0; m < M; m += lanes<T>) {
                out.put(l, m, (a.get(l, m) - out.get(l, m)) * factor);
            }
        }
    }

    // Which of the chosen columns are a part's.
    std::pair<Index, Index> span(Part part) const {
        return {part == Part::rows ? 0 : rows_, part == Part::rows ? rows_ : chosen_.count()};
    }

    // Finds the idle rows that the chosen ones explain most, and gives their q. Spoils `scratch`.
    NOINLINE const T* among_active(T* scratch) {
        H.leverage(scratch, index_, taken_, rows_);
        for (Index k = 0; k < rows_; ++k) scratch[index_[k]] = 0;
        const T bound = T(1 + TIED) * left_out(scratch, H.energy, N, rows_, T(0), H.ranks);
        for (Index n = 0; n < N; ++n) {
            if (!(scratch[n] * H.energy[n] > bound)) continue;
            among_index_[among_.count()] = n, among_.add(Part::rows, n, 1);
        }
        constexpr Index block = 32;
        const Index K = chosen_.count(), count = among_.count();
        const Matrix<T, C> overlaps = inverse_.in_rows_of(staggered<T>(count));
        const Matrix<T, C> white = system_.in_rows_of(W_.stride);
        chosen_.weigh(weight_), chosen_.gram(overlaps, among_), among_.weigh(weight_);
        T* q = H.ranks;
        std::fill_n(q, round_up(count, lanes<T>), T(0));
        for (Index i = 0; i < K; i += block) {
            const Index rows = std::min(block, K - i);
            multiply(white, View<T, C>::of(W_.from(i)), overlaps, rows, count, i + rows);
            for (Index r = 0; r < rows; ++r) {
                for (Index j = 0; j < count; j += lanes<T>)
                    store(q + j, load(q + j) + abs2(white.get(r, j)));
            }
        }
        for (Index j = 0; j < count; ++j) {
            const T whole = among_.energy(j);
            q[j] = at_least(whole - q[j], T(LEAST_IDLE) * whole);
        }
        return q;
    }

    // A part's q. Its other idle columns get equal parts of what is left of the trace.
    void share_out(Part part, T* q) {
        const bool rows = part == Part::rows;
        const auto [first, end] = span(part);
        const T total = rows ? of_rows_ / gamma0_ : of_sensors_ / noise_;
        const auto own = [&](Index k) {
            const T found = taken_[k] / (root_[k] * root_[k]);
            return rows ? found : found / (1 - found * (noise_ - lam0_));
        };
        T left = total, idle = rows ? T(H.seen) : T(M);
        for (Index k = first; k < end; ++k) left -= own(k), --idle;
        among_.reset();
        const T* among = rows && H.uneven ? among_active(q) : nullptr;
        for (Index j = 0; j < among_.count(); ++j) left -= among[j], --idle;
        const T each = at_least(left, T(LEAST_IDLE) * total) / at_least(idle, T(1));
        for (Index n = 0; n < (rows ? N : M); ++n) q[n] = rows ? each * H.energy[n] : each;
        for (Index k = first; k < end; ++k) q[index_[k]] = own(k);
        for (Index j = 0; j < among_.count(); ++j) q[among_index_[j]] = among[j];
    }

    // Of V with a part's columns.
    void correlations(Part part, Matrix<T, C> U) const {
        if (part == Part::rows) {
            H.adjoint(part, U, V_, L);
        } else {
            selection_.forward(U, V_);
        }
        for (auto [k, end] = span(part); k < end; ++k) {
            for (Index l = 0; l < L; ++l) U.set(l, index_[k], Z_.at(l, k) * (1 / root_[k]));
        }
    }

    // From the variances that were `used` to those that were `asked` for.
    void keep_cavities(T* q, Matrix<T, C> U, const T* asked, const T* used, Index count) const {
        for (Index n = 0; n < count; n += lanes<T>) {
            const Vec<T> more = load(asked + n) - load(used + n);
            const Vec<T> kept = head(1 / (1 + more * load(q + n)), count - n);
            store(q + n, load(q + n) * kept);
            for (Index l = 0; l < L; ++l) U.put(l, n, U.get(l, n) * kept);
        }
    }
};

}  // namespace dolsbl
