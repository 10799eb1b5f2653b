// From the caller's units and sizes to the ones that the loop works in, and back.
// It follows `_engine/posing/problem.py` and `_engine/outcome.py`.
#pragma once

#include "engine/call.h"
#include "posterior/first_noise.h"

namespace dolsbl {

template <class T, bool C>
class Problem {
public:
    const Index cols;  // of `Y`
    Matrix<T, C> Y;    // at unit power; for L > M, a square factor of YYᴴ
    Index index = 0;
    T y_scale = 1;
    T lam = 0;  // λ if it is known, and otherwise where to start it
    T spare_energy = 0;
    bool weak_direction = false;  // whether its H has one

    static Index snapshots_held(const Call& call) { return std::min(call.L, call.M); }

    // Room for all of Y while it is compressed.
    static Matrix<T, C> room(Arena& arena, const Call& call) {
        return {arena, call.L > call.M ? call.M : 0, round_up(call.L, lanes<T>)};
    }

    Problem(Arena& arena, const Call& call)
        : cols(snapshots_held(call)), Y(arena, call.M, round_up(cols, lanes<T>)), call_(call) {}

    // False if `lam` is still to be found.
    NOINLINE bool pose(Index problem, bool weak, Matrix<T, C> whole) {
        const Call& call = call_;
        index = problem, weak_direction = weak;
        const T noise_var = call.noise_var.of<T>(index);
        y_scale = call.posed() ? 1 : amplitude();
        if (call.noise_var.given() && !call.posed()) {
            y_scale = at_least(y_scale, std::sqrt(at_least(noise_var, Limits<T>::min())));
        }
        read(call.L > call.M ? whole : Y, 0, call.L);
        if (call.L > call.M) square_factor(Y, whole, call.M, call.L);

        spare_energy = call.spare_rows ? call.spare_energy.of<T>(index) : 0;
        if (call.posed()) {
            lam = call.first_noise.of<T>(index);
        } else if (call.noise_var.given()) {
            lam = noise_var / divisor() / divisor();
        }
        return call.posed() || call.noise_var.given();
    }

    // Some of the caller's snapshots, scaled.
    NOINLINE void read(Matrix<T, C> out, Index first, Index count) const {
        const Strided<T> y = call_.y.of<T>(index);
        const T factor = 1 / divisor();
        for (Index m = 0; m < call_.M; ++m, out = out.from(1)) {
            for (Index l = 0; l < round_up(count, lanes<T>); ++l) {
                out.re[l] = l < count ? y.re(m, first + l) * factor : 0;
                if constexpr (C) out.im[l] = l < count ? y.im(m, first + l) * factor : 0;
            }
        }
    }

private:
    const Call& call_;

    T divisor() const { return y_scale > 0 ? y_scale : 1; }

    // The root of Y's mean power, safe where the squares would overflow or vanish.
    T amplitude() const {
        const Strided<T> y = call_.y.of<T>(index);
        const auto each = [&](auto f) {
            for (Index m = 0; m < call_.M; ++m) {
                for (Index l = 0; l < call_.L; ++l) f(y.re(m, l), C ? y.im(m, l) : 0);
            }
        };
        T peak = Limits<T>::min();
        each([&](T re, T im) { peak = std::max(peak, std::max(std::abs(re), std::abs(im))); });
        const T inverse = 1 / peak;
        double total = 0;
        each([&](T re, T im) { re *= inverse, im *= inverse, total += double(re * re + im * im); });
        return T(std::sqrt(total / double(call_.M) / double(call_.L))) * peak;
    }
};

// Writes one problem's result, in the caller's units.
template <class T, bool C>
class Output {
public:
    // A broken problem's result is NaN.
    Output(const Call& call, const Problem<T, C>& problem, const DictionaryBase<T>& H, bool broken)
        : call_(call),
          problem_(problem),
          scale_(H.scale),
          y_scale_(broken ? Limits<T>::quiet_NaN() : problem.y_scale) {}

    // Some columns of x, from rows of xᴴ that still lack a weight for each n.
    void mean(Matrix<T, C> xh, const T* weight, Index first, Index count) const {
        constexpr Index parts = C ? 2 : 1;
        T* x = static_cast<T*>(call_.x) + (problem_.index * call_.N * call_.L + first) * parts;
        for (Index n = 0; n < call_.N; ++n, x += call_.L * parts) {
            const T x_scale = y_scale_ / scale_[n];
            for (Index l = 0; l < count; ++l) {
                x[l * parts] = xh.re[l * xh.stride + n] * weight[n] * x_scale;
                if constexpr (C) x[l * parts + 1] = -xh.im[l * xh.stride + n] * weight[n] * x_scale;
            }
        }
    }

    void row(Index n, T x_var, T gamma, bool active) {
        const Index at = problem_.index * call_.N + n;
        const T x_scale = y_scale_ / scale_[n], scaled = gamma * x_scale * x_scale;
        static_cast<T*>(call_.x_var)[at] = x_var * x_scale * x_scale;
        static_cast<T*>(call_.gamma)[at] = scaled;
        call_.support[at] = active;
        in_range_ &= std::isfinite(scaled);
    }

    // The problem's part of one of the method's own arrays, which has `length` numbers for each.
    T* detail(int which, Index length) const {
        return static_cast<T*>(call_.details[which]) + problem_.index * length;
    }

    // True if there is nothing to report.
    bool close(T lam, Index n_iter, bool converged, Status status) const {
        const Index i = problem_.index;
        const T estimate = lam * problem_.y_scale * problem_.y_scale;
        static_cast<T*>(call_.noise_out)[i] =
            call_.noise_var.given() ? call_.noise_var.of<T>(i) : estimate;
        call_.n_iter[i] = n_iter;
        call_.converged[i] = converged && status == Status::none;
        call_.status[i] = status;
        return in_range_ && status == Status::none && (converged || call_.tol == 0);
    }

private:
    const Call& call_;
    const Problem<T, C>& problem_;
    const T* scale_;
    T y_scale_;
    bool in_range_ = true;
};

}  // namespace dolsbl
