// The catch-at-age objective of the mismatch study, written for TMB from the equations in
// docs/equations.md. It shares no code with jaxmse.
//
// Observations are marked with DATA_UPDATE, so one tape serves every data set. Terms that are
// known to be zero are skipped while taping, and cost nothing afterwards.
#include <TMB.hpp>

// Adds the squared deviations of `residuals` from their mean to `squares`.
template <class Type>
void add_centred(const vector<Type>& residuals, Type& squares, double& freedom) {
  vector<Type> centred = residuals - residuals.sum() / Type(residuals.size());
  squares += (centred * centred).sum();
  freedom += residuals.size() - 1;
}

template <class Type>
Type concentrated(Type squares, double freedom, Type floor) {
  return Type(freedom / 2) * log(squares / Type(freedom) + floor);
}

template <class Type>
Type explicit_sd(Type squares, double freedom, Type log_sd) {
  return squares * exp(-2 * log_sd) / 2 + Type(freedom) * log_sd;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(natural_mortality);  // age
  DATA_VECTOR(fecundity);          // age
  DATA_ARRAY(selectivity);         // year, fleet, age
  DATA_MATRIX(catch_weight);       // fleet, age: 1 where the catch is in numbers
  DATA_IMATRIX(f_position);        // year, fleet: place in log_f and log_catch, or -1
  DATA_MATRIX(index_weight);       // index, age
  DATA_IVECTOR(index_first_year);
  DATA_IVECTOR(ages_fleet);        // for each composition: its fleet, or -1 for a survey
  DATA_MATRIX(ages_selectivity);   // composition, age: used for a survey
  DATA_IMATRIX(ages_window);       // composition: first year, first age, last age
  DATA_SCALAR(assumed_recruitment_sd);
  DATA_SCALAR(catch_sd);
  DATA_SCALAR(variance_floor);
  DATA_SCALAR(strength_unit);
  DATA_VECTOR(compensation_prior);  // median, sd
  DATA_VECTOR(index_prior);         // observations that it is worth, sd
  DATA_VECTOR(log_catch);
  DATA_VECTOR(log_index);
  DATA_VECTOR(log_proportion);
  DATA_UPDATE(log_catch);
  DATA_UPDATE(log_index);
  DATA_UPDATE(log_proportion);

  PARAMETER(log_r0);
  PARAMETER(log_cr);
  PARAMETER_VECTOR(strength);  // Md0 in units of strength_unit; empty for the conventional model
  PARAMETER_VECTOR(deviation);
  PARAMETER_VECTOR(log_f);
  PARAMETER_VECTOR(log_sd);  // recruitment, each index, each composition; empty for the joint mode

  const bool marginal = log_sd.size() > 0;
  const Type recruitment_sd = marginal ? exp(log_sd(0)) : assumed_recruitment_sd;
  const int years = deviation.size(), ages = fecundity.size(), fleets = f_position.cols();
  const bool crowded = strength.size() > 0;
  const Type md = crowded ? strength(0) * strength_unit : Type(0);
  const Type r0 = exp(log_r0), cr = exp(log_cr);

  vector<Type> n(ages);
  n(0) = r0;
  for (int a = 1; a < ages; a++) {
    Type survival = exp(-natural_mortality(a - 1));
    n(a) = n(a - 1) * survival;
    if (a == 1 && crowded) n(a) /= 1 + md * r0 * (1 - survival) / natural_mortality(0);
  }
  n(ages - 1) /= 1 - exp(-natural_mortality(ages - 1));
  const Type unfished = (n * fecundity).sum();
  const Type alpha = cr * r0 / unfished, beta = (cr - 1) / unfished;

  matrix<Type> numbers(years, ages), mean(years, ages);
  vector<Type> f(fleets), alive(ages);
  Type catch_squares = 0;
  for (int y = 0; y < years; y++) {
    Type eggs = 0;
    for (int a = 1; a < ages; a++)
      if (asDouble(fecundity(a)) > 0) eggs += n(a) * fecundity(a);
    n(0) = alpha * eggs / (1 + beta * eggs) *
           exp(deviation(y) - recruitment_sd * recruitment_sd / 2);
    for (int k = 0; k < fleets; k++)
      if (f_position(y, k) >= 0) f(k) = exp(log_f(f_position(y, k)));

    for (int a = 0; a < ages; a++) {
      Type z = natural_mortality(a);
      for (int k = 0; k < fleets; k++)
        if (f_position(y, k) >= 0 && asDouble(selectivity(y, k, a)) > 0)
          z += f(k) * selectivity(y, k, a);
      alive(a) = n(a) * exp(-z);
      numbers(y, a) = n(a);
      mean(y, a) = (n(a) - alive(a)) / z;
      if (a == 0 && crowded) {
        // log(1 + x) / x, by its series near zero so that Md0 can reach its bound.
        Type x = md * mean(y, a), small = 1e-6;
        Type safe = CppAD::CondExpLt(x * x, small, Type(1), x);
        Type series = 1 - x * (0.5 - x * (1.0 / 3 - x * (0.25 - x / 5)));
        mean(y, a) *= CppAD::CondExpLt(x * x, small, series, log(1 + safe) / safe);
        alive(a) /= 1 + x;
      }
    }
    for (int k = 0; k < fleets; k++) {
      int position = f_position(y, k);
      if (position < 0) continue;
      Type exposed = 0;
      for (int a = 0; a < ages; a++) {
        Type value = selectivity(y, k, a) * catch_weight(k, a);
        if (asDouble(value) > 0) exposed += value * mean(y, a);
      }
      Type residual = log_catch(position) - log_f(position) - log(exposed);
      catch_squares += residual * residual;
    }
    for (int a = 1; a < ages; a++) n(a) = alive(a - 1);
    n(ages - 1) += alive(ages - 1);
  }
  Type objective = catch_squares / (2 * catch_sd * catch_sd);

  for (int j = 0, next = 0; j < index_weight.rows(); j++) {
    double freedom = marginal ? 0 : asDouble(index_prior(0));
    Type squares = Type(freedom) * index_prior(1) * index_prior(1);
    vector<Type> residuals(years - index_first_year(j));
    for (int y = index_first_year(j); y < years; y++) {
      Type seen = 0;
      for (int a = 0; a < ages; a++)
        if (asDouble(index_weight(j, a)) > 0) seen += index_weight(j, a) * numbers(y, a);
      residuals(y - index_first_year(j)) = log_index(next++) - log(seen);
    }
    add_centred(residuals, squares, freedom);
    objective += marginal ? explicit_sd(squares, freedom, log_sd(1 + j))
                          : concentrated(squares, freedom, variance_floor);
  }

  for (int j = 0, next = 0; j < ages_fleet.size(); j++) {
    const int first = ages_window(j, 1), last = ages_window(j, 2), k = ages_fleet(j);
    Type squares = 0;
    double freedom = 0;
    vector<Type> residuals(last - first + 1);
    for (int y = ages_window(j, 0); y < years; y++) {
      for (int a = first; a <= last; a++) {
        Type seen = k < 0 ? ages_selectivity(j, a) * numbers(y, a)
                          : selectivity(y, k, a) * mean(y, a);
        residuals(a - first) = log_proportion(next++) - log(seen);
      }
      add_centred(residuals, squares, freedom);
    }
    objective += marginal ? explicit_sd(squares, freedom, log_sd(1 + index_weight.rows() + j))
                          : concentrated(squares, freedom, variance_floor);
  }

  if (marginal) objective += Type(years) * log_sd(0);
  Type prior = (log_cr - log(compensation_prior(0))) / compensation_prior(1);
  return objective + prior * prior / 2 +
         (deviation * deviation).sum() / (2 * recruitment_sd * recruitment_sd);
}
