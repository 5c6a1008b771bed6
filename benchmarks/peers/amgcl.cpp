// AMGCL for ctypes: conjugate gradients in float64, with a multigrid cycle in float32 as the preconditioner.
#include <boost/range.hpp>
#include <memory>

#include <amgcl/adapter/crs_tuple.hpp>
#include <amgcl/amg.hpp>
#include <amgcl/coarsening/ruge_stuben.hpp>
#include <amgcl/coarsening/smoothed_aggregation.hpp>
#include <amgcl/relaxation/spai0.hpp>
#include <amgcl/solver/cg.hpp>

namespace {

// Compressed rows, which the caller owns.
struct Rows {
    int count;
    const int *start;
    const int *column;
    const double *value;

    auto as_tuple() const {
        using boost::make_iterator_range;
        const int entries = start[count];
        return boost::make_tuple(count, make_iterator_range(start, start + count + 1),
                                 make_iterator_range(column, column + entries),
                                 make_iterator_range(value, value + entries));
    }
};

struct Solver {
    virtual ~Solver() = default;
    virtual void solve(const double *b, double *x) = 0;
};

template <class Coarsening> class MixedPrecision : public Solver {
    using Cycle = amgcl::amg<amgcl::backend::builtin<float>, Coarsening, amgcl::relaxation::spai0>;
    using Iteration = amgcl::solver::cg<amgcl::backend::builtin<double>>;

    static typename Cycle::params with_small_last_level() {
        typename Cycle::params settings;
        settings.coarse_enough = 500;
        return settings;
    }

    Rows laplacian;
    Cycle cycle;
    Iteration iteration;
    mutable amgcl::backend::numa_vector<float> narrow_residual, narrow_correction;

  public:
    MixedPrecision(Rows laplacian, Rows definite, double tolerance)
        : laplacian(laplacian), cycle(definite.as_tuple(), with_small_last_level()),
          iteration(laplacian.count, typename Iteration::params(2000, tolerance)),
          narrow_residual(size_t(laplacian.count)), narrow_correction(size_t(laplacian.count)) {}

    // What the iteration calls as its preconditioner. This release of AMGCL does not change precision by itself.
    template <class Residual, class Correction> void apply(const Residual &residual, Correction &correction) const {
#pragma omp parallel for
        for (int row = 0; row < laplacian.count; ++row) narrow_residual[row] = residual[row];
        cycle.apply(narrow_residual, narrow_correction);
#pragma omp parallel for
        for (int row = 0; row < laplacian.count; ++row) correction[row] = narrow_correction[row];
    }

    void solve(const double *b, double *x) override {
        auto solution = boost::make_iterator_range(x, x + laplacian.count);
        iteration(laplacian.as_tuple(), *this, boost::make_iterator_range(b, b + laplacian.count), solution);
    }
};

}  // namespace

// `definite` has the values of the same matrix, with a ground on each component. The solver is never freed.
extern "C" Solver *set_up(bool classical, int count, const int *start, const int *column, const double *value,
                          const double *definite, double tolerance) {
    const Rows laplacian{count, start, column, value};
    const Rows grounded{count, start, column, definite};
    if (classical) return new MixedPrecision<amgcl::coarsening::ruge_stuben>(laplacian, grounded, tolerance);
    return new MixedPrecision<amgcl::coarsening::smoothed_aggregation>(laplacian, grounded, tolerance);
}

// x must start at zero.
extern "C" void solve(Solver *solver, const double *b, double *x) { solver->solve(b, x); }
