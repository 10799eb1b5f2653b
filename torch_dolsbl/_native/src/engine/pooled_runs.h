// A worker's tasks on the pooled posterior, one at a time. All share H, and L is at most M.
#pragma once

#include "engine/problem.h"
#include "posterior/pooled.h"

namespace dolsbl {

template <class Method>
class PooledRuns {
    using T = typename Method::Real;
    static constexpr bool C = Method::is_complex;

public:
    using Slot = typename Method::Slot;

    // Python has prepared H.
    struct Shared {
        Shared(Arena&, const Call&) {}
    };

    Method method;
    static constexpr Index capacity = 1;

    PooledRuns(Arena& arena, const Call& call, const Shared&)
        : method(arena, call), call_(call), work_(arena, *call.spectral, call.M, call.L) {}

    void prepare(bool) {
        work_.H.prepare();
        const T* values = static_cast<const T*>(call_.spectral->values);
        const Index M = work_.H.M;
        const T mean = std::accumulate(values, values + M, T(0)) / T(M);
        weak_ = !call_.spectral->selection.index &&
                *std::min_element(values, values + M) < T(WEAK_DIRECTION) * mean;
    }

    const DictionaryBase<T>& columns() const { return work_.H; }

    bool start(Slot& s) {
        Problem<T, C>& p = s.problem;
        if (!p.pose(s.task, weak_, {})) {
            p.lam = white_share(work_, p.Y, p.cols, call_.L);
            if (weak_) {
                work_.observe(View<T, C>::of(p.Y).transposed());
                p.lam = highest_start([&](T shift) { return work_.cost(shift); }, p.lam);
            }
        }
        method.start(s, work_.H);
        method.infer(s, work_);
        return true;
    }

    void infer(Slot** slots, Index) { method.infer(**slots, work_); }

    // Such a task ends as broken, and the exact posterior takes it.
    static bool gives_up(const Slot& s) { return !s.posterior.factored; }

    bool conclude(Slot& s, bool converged) { return method.conclude(s, converged, work_.H, work_); }

private:
    const Call& call_;
    Pooled<T, C> work_;
    bool weak_ = false;  // whether H has a weak direction
};

}  // namespace dolsbl
