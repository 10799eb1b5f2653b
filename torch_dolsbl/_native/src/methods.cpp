// The methods for one type of number. It is compiled once for each, and those run side by side.

#include "bayes/gibbs/sampler.h"
#include "bayes/solver.h"
#include "dolsbl/solver.h"
#include "engine/dense_runs.h"
#include "engine/loop.h"
#include "engine/pooled_runs.h"

namespace dolsbl {

template <class Method>
static Job* open_for_posterior(const Call& call, double& bytes) {
    return call.spectral ? open<JobOf<PooledRuns<Method>>>(call, bytes)
                         : open<JobOf<DenseRuns<Method>>>(call, bytes);
}

template <class T, bool C>
Job* open_method(const char* method, const Call& call, double& bytes) {
    if constexpr (std::is_same_v<T, double>) {  // the sampler is always in double precision
        if (std::strcmp(method, "gibbs") == 0) return open<Sampling<C>>(call, bytes);
    }
    return std::strcmp(method, "bayes") == 0 ? open_for_posterior<Bayes<T, C>>(call, bytes)
                                             : open_for_posterior<DoLSBL<T, C>>(call, bytes);
}

template Job* open_method<DOLSBL_NUMBER>(const char*, const Call&, double&);

}  // namespace dolsbl
