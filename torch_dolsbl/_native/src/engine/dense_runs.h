// A worker's tasks on the dense posterior.
#pragma once

#include "engine/problem.h"
#include "linalg/table.h"

namespace dolsbl {

// H, prepared once for all the problems that use it.
template <class T, bool C>
struct Prepared {
    PackedDictionary<T, C> H;
    Gram<T, C> gram;

    Prepared(Arena& arena, const Call& call)
        : H(arena, call.M, call.N), gram(arena, call.M, call.N) {}

    void prepare(const Call& call, Index problem, Factorization<T, C>& work) {
        const Scaling asked = call.each_column ? Scaling::columns : Scaling::matrix;
        H.prepare(call.H.of<T>(problem), call.posed() ? Scaling::none : asked);
        gram.prepare(H, work);
    }
};

// With a table it iterates a group of tasks side by side, and otherwise one at a time.
template <class Method>
class DenseRuns {
    using T = typename Method::Real;
    static constexpr bool C = Method::is_complex;

public:
    using Slot = typename Method::Slot;

    // What all workers read.
    struct Shared {
        Prepared<T, C>* prepared;
        OuterProducts<T, C>* table;

        Shared(Arena& arena, const Call& call)
            : prepared(arena.objects<Prepared<T, C>>(call.shares_H, call)),
              table(arena.objects<OuterProducts<T, C>>(call.use_table, call.M, call.N,
                                                       !Method::accurate)) {}
    };

    Method method;
    const Index capacity;

    DenseRuns(Arena& arena, const Call& call, const Shared& shared)
        : method(arena, call),
          capacity(call.use_table ? std::min(group, call.tasks()) : 1),
          call_(call),
          work_(arena, call.M, call.N, Problem<T, C>::snapshots_held(call)),
          table_(call.use_table ? shared.table : nullptr),
          prepared_(call.shares_H ? shared.prepared : arena.objects<Prepared<T, C>>(1, call)),
          whole_(Problem<T, C>::room(arena, call)),
          row_(round_up(call.N, lanes<T>)),
          rows_(arena.array<T>(call.use_table ? round_up(capacity, gemm_rows) : 0, row_)),
          packed_(arena.array<T>(call.use_table ? round_up(capacity, gemm_rows) : 0,
                                 OuterProducts<T, C>::stride(call.M))),
          first_W_(arena, call.M, work_.Mp),
          first_q_(arena.array<T>(row_)) {}

    // The first worker prepares what is shared.
    void prepare(bool first) {
        if (first && call_.shares_H) prepared_->prepare(call_, 0, work_);
        if (first && table_) table_->prepare(prepared_->H);
    }

    const DictionaryBase<T>& columns() const { return prepared_->H; }

    // Poses a task and finds its first posterior. False if its H may be singular.
    bool start(Slot& s) {
        const Index problem = s.task / call_.copies;
        if (!call_.shares_H && problem != prepared_for_) {
            prepared_->prepare(call_, problem, work_);
            prepared_for_ = problem, first_lam_ = -1;
        }
        const Gram<T, C>& gram = prepared_->gram;
        if (call_.checks_rank && gram.singular) return false;
        Problem<T, C>& p = s.problem;
        if (!p.pose(problem, gram.weak, whole_)) {
            p.lam = gram.first_noise(work_, p.Y, p.cols, white_share(work_, p.Y, p.cols, call_.L));
        }
        method.start(s, prepared_->H);
        !method.resumes() ? infer_first(s) : infer_alone(s);
        return true;
    }

    void infer(Slot** slots, Index count) {
        table_ ? infer_together(slots, count) : infer_alone(**slots);
    }

    static bool gives_up(const Slot&) { return false; }

    bool conclude(Slot& s, bool converged) {
        return method.conclude(s, converged, prepared_->H, work_);
    }

private:
    static constexpr Index group = 16;

    const Call& call_;
    Factorization<T, C> work_;
    OuterProducts<T, C>* table_;
    Prepared<T, C>* prepared_;
    Matrix<T, C> whole_;
    const Index row_;
    T *rows_, *packed_;  // γ or q, and Σ or Σ⁻¹, of the whole group

    // Tasks that share H and λ's start have the same first Σ.
    Index prepared_for_ = -1;
    T first_lam_ = -1;
    Matrix<T, C> first_W_;
    T* first_q_;

    // All γ are equal, so Σ comes from HHᴴ.
    void infer_first(Slot& s) {
        Posterior<T>& p = s.posterior;
        if (p.lam != first_lam_) {
            prepared_->gram.covariance(work_, p.gamma[0]);
            p.factored = method.factorize(s, work_);
            first_lam_ = p.factored ? p.lam : -1;
            work_.quadratic_forms(prepared_->H, p.q);
            copy_rows(first_W_, work_.W(), call_.M, call_.M, T(1));
            std::copy_n(p.q, row_, first_q_);
        } else {
            p.factored = true;
            copy_rows(work_.W(), first_W_, call_.M, call_.M, T(1));
            std::copy_n(first_q_, row_, p.q);
        }
        method.observe(s, prepared_->H, work_);
    }

    void infer_alone(Slot& s) {
        work_.covariance(prepared_->H, s.posterior.gamma);
        s.posterior.factored = method.factorize(s, work_);
        method.observe(s, prepared_->H, work_);
        work_.quadratic_forms(prepared_->H, s.posterior.q);
    }

    void infer_together(Slot** slots, Index count) {
        for (Index i = 0; i < count; ++i) {
            std::copy_n(slots[i]->posterior.gamma, row_, rows_ + i * row_);
        }
        table_->covariances(packed_, rows_, row_, count);
        for (Index i = 0; i < count; ++i) {
            T* packed = packed_ + i * OuterProducts<T, C>::stride(call_.M);
            table_->unpack(work_.sigma, packed);
            Slot& s = *slots[i];
            s.posterior.factored = method.factorize(s, work_);
            method.observe(s, prepared_->H, work_);
            if constexpr (Method::accurate) {
                work_.quadratic_forms(prepared_->H, s.posterior.q);
            } else {
                table_->pack_inverse(packed, work_.W(), work_.spare_row);
            }
        }
        if constexpr (Method::accurate) return;
        table_->quadratic_forms(rows_, row_, packed_, count);
        for (Index i = 0; i < count; ++i) {
            std::copy_n(rows_ + i * row_, row_, slots[i]->posterior.q);
        }
    }
};

}  // namespace dolsbl
