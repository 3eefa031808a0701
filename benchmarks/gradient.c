/* The objective of scenario C1 and its gradient, as plain loops with a hand-written reverse pass.
 * Like jaxmse, it works on every age and year of every schedule, and skips no zeros.
 * The sizes YEARS, AGES, FLEETS, INDICES and COMPOSITIONS are given to the compiler. */
#include <math.h>
#include <string.h>

typedef double Table[YEARS][AGES];

/* Data are logs, laid out over all years and ages. The vector is log R0, log CR, Md0, the
 * deviations, and each fleet's log F from its first year. */
typedef struct {
  Table mortality, fecundity, selectivity[FLEETS], catch_value[FLEETS];
  Table index_weight[INDICES], ages_weight[COMPOSITIONS], log_proportion[COMPOSITIONS];
  double log_catch[FLEETS][YEARS], log_index[INDICES][YEARS];
  double fleet_start[FLEETS], index_start[INDICES];
  double ages_window[COMPOSITIONS][4]; /* first year, first age, last age, 1 if of a catch */
  double recruitment_sd, catch_sd, variance_floor, prior_median, prior_sd, prior_count, index_sd;
} Problem;

static Table total, survival, exposure, numbers, mean, d_numbers, d_mean;

static double dot(const double *a, const double *b) {
  double sum = 0;
  for (int i = 0; i < AGES; i++) sum += a[i] * b[i];
  return sum;
}

static double centre(double *values, int first, int last) {
  double sum = 0, squares = 0;
  for (int i = first; i <= last; i++) sum += values[i];
  for (int i = first; i <= last; i++) {
    values[i] -= sum / (last - first + 1);
    squares += values[i] * values[i];
  }
  return squares;
}

/* The terms of the indices and ages. Their derivatives are added to d_numbers and d_mean. */
static double surveys(const Problem *p) {
  static Table residuals;
  double value = 0, seen[YEARS], residual[YEARS];
  for (int j = 0; j < INDICES; j++) {
    int first = p->index_start[j];
    for (int y = first; y < YEARS; y++) seen[y] = dot(numbers[y], p->index_weight[j][y]);
    for (int y = first; y < YEARS; y++) residual[y] = p->log_index[j][y] - log(seen[y]);
    double freedom = YEARS - first - 1 + p->prior_count;
    double prior = p->prior_count * p->index_sd * p->index_sd;
    double variance = (centre(residual, first, YEARS - 1) + prior) / freedom + p->variance_floor;
    value += freedom / 2 * log(variance);
    for (int y = first; y < YEARS; y++) {
      double slope = -residual[y] / (variance * seen[y]);
      for (int a = 0; a < AGES; a++) d_numbers[y][a] += slope * p->index_weight[j][y][a];
    }
  }
  for (int j = 0; j < COMPOSITIONS; j++) {
    int first = p->ages_window[j][0], low = p->ages_window[j][1], high = p->ages_window[j][2];
    Table *fish = p->ages_window[j][3] ? &mean : &numbers;
    Table *d_fish = p->ages_window[j][3] ? &d_mean : &d_numbers;
    double squares = 0, freedom = (YEARS - first) * (high - low);
    for (int y = first; y < YEARS; y++) {
      for (int a = low; a <= high; a++)
        residuals[y][a] = p->log_proportion[j][y][a] - log((*fish)[y][a] * p->ages_weight[j][y][a]);
      squares += centre(residuals[y], low, high);
    }
    double variance = squares / freedom + p->variance_floor;
    value += freedom / 2 * log(variance);
    for (int y = first; y < YEARS; y++)
      for (int a = low; a <= high; a++)
        (*d_fish)[y][a] -= residuals[y][a] / (variance * (*fish)[y][a]);
  }
  return value;
}

static double objective(const Problem *p, const double *restrict x, double *restrict gradient) {
  const double r0 = exp(x[0]), cr = exp(x[1]), md = x[2], *deviation = x + 3;
  const double variance = p->recruitment_sd * p->recruitment_sd;
  double f[FLEETS][YEARS] = {{0}}, d_f[FLEETS][YEARS] = {{0}};
  double eggs[YEARS], multiplier[YEARS], crowding[YEARS], thinning[YEARS], slope[YEARS];
  double n[AGES], d_n[AGES] = {0}, d_alive[AGES], d_total[AGES];
  int offset[FLEETS];
  for (int k = 0, next = 3 + YEARS; k < FLEETS; next += YEARS - p->fleet_start[k++]) {
    offset[k] = next - p->fleet_start[k];
    for (int y = p->fleet_start[k]; y < YEARS; y++) f[k][y] = exp(x[offset[k] + y]);
  }

  const double *m = p->mortality[0], k0 = (1 - exp(-m[0])) / m[0];
  n[0] = 0, n[1] = r0 * exp(-m[0]) / (1 + md * k0 * r0);
  for (int a = 2; a < AGES; a++) n[a] = n[a - 1] * exp(-m[a - 1]);
  n[AGES - 1] /= 1 - exp(-m[AGES - 1]);
  const double unfished = dot(n, p->fecundity[0]);
  const double alpha = cr * r0 / unfished, beta = (cr - 1) / unfished;

  for (int y = 0; y < YEARS; y++) multiplier[y] = exp(deviation[y] - variance / 2);
  for (int y = 0; y < YEARS; y++)
    for (int a = 0; a < AGES; a++) {
      total[y][a] = p->mortality[y][a];
      for (int k = 0; k < FLEETS; k++) total[y][a] += f[k][y] * p->selectivity[k][y][a];
    }
  for (int y = 0; y < YEARS; y++)
    for (int a = 0; a < AGES; a++) {
      survival[y][a] = exp(-total[y][a]);
      exposure[y][a] = (1 - survival[y][a]) / total[y][a];
    }
  for (int y = 0; y < YEARS; y++) {
    double *now = numbers[y];
    eggs[y] = dot(n, p->fecundity[y]);
    memcpy(now, n, sizeof n);
    now[0] = alpha * eggs[y] / (1 + beta * eggs[y]) * multiplier[y];
    crowding[y] = md * exposure[y][0] * now[0];
    for (int a = 1; a < AGES; a++) n[a] = now[a - 1] * survival[y][a - 1];
    n[1] /= 1 + crowding[y];
    n[AGES - 1] += now[AGES - 1] * survival[y][AGES - 1];
  }
  for (int y = 0; y < YEARS; y++) {
    double c = crowding[y];
    thinning[y] = c < 1e-5 ? 1 - c / 2 + c * c / 3 : log1p(c) / c;
    slope[y] = c < 1e-5 ? 2 * c / 3 - 0.5 : (1 / (1 + c) - thinning[y]) / c;
    for (int a = 0; a < AGES; a++) mean[y][a] = numbers[y][a] * exposure[y][a];
    mean[y][0] *= thinning[y];
  }

  memset(d_numbers, 0, sizeof d_numbers), memset(d_mean, 0, sizeof d_mean);
  double prior = (x[1] - log(p->prior_median)) / p->prior_sd;
  double value = surveys(p) + prior * prior / 2;
  for (int k = 0; k < FLEETS; k++)
    for (int y = p->fleet_start[k]; y < YEARS; y++) {
      double exposed = dot(mean[y], p->catch_value[k][y]);
      double residual = (p->log_catch[k][y] - log(f[k][y] * exposed)) / p->catch_sd;
      double pull = -residual / (p->catch_sd * exposed);
      value += residual * residual / 2;
      d_f[k][y] = pull * exposed / f[k][y];
      for (int a = 0; a < AGES; a++) d_mean[y][a] += pull * p->catch_value[k][y][a];
    }

  double d_md = 0, d_log_alpha = 0, d_beta = 0;
  for (int y = YEARS - 1; y >= 0; y--) {
    const double *now = numbers[y], c = crowding[y];
    for (int a = 1; a < AGES; a++) d_alive[a - 1] = d_n[a];
    d_alive[AGES - 1] = d_n[AGES - 1];
    d_alive[0] /= 1 + c;
    double d_c = now[0] * (d_mean[y][0] * exposure[y][0] * slope[y] -
                           d_alive[0] * survival[y][0] / (1 + c));
    d_md += d_c * exposure[y][0] * now[0];
    d_mean[y][0] = d_mean[y][0] * thinning[y] + d_c * md;
    for (int a = 0; a < AGES; a++) {
      double s = survival[y][a], k = exposure[y][a];
      d_n[a] = d_numbers[y][a] + d_mean[y][a] * k + d_alive[a] * s;
      d_total[a] = now[a] * (d_mean[y][a] * (s - k) / total[y][a] - d_alive[a] * s);
    }
    for (int k = 0; k < FLEETS; k++)
      if (y >= p->fleet_start[k])
        gradient[offset[k] + y] = f[k][y] * (d_f[k][y] + dot(d_total, p->selectivity[k][y]));
    double d_log_recruits = d_n[0] * now[0], saturation = 1 + beta * eggs[y];
    double d_eggs = d_log_recruits / (eggs[y] * saturation);
    value += deviation[y] * deviation[y] / (2 * variance);
    gradient[3 + y] = d_log_recruits + deviation[y] / variance;
    d_log_alpha += d_log_recruits;
    d_beta -= d_log_recruits * eggs[y] / saturation;
    for (int a = 0; a < AGES; a++) d_n[a] += d_eggs * p->fecundity[y][a];
  }
  /* The first year's survivors and the unfished eggs are all proportional to those at age 1. */
  d_n[0] = 0;
  double d_log_first = dot(d_n, numbers[0]) - d_log_alpha - d_beta * beta;
  gradient[0] = d_log_alpha + d_log_first / (1 + md * k0 * r0);
  gradient[1] = d_log_alpha + d_beta * cr / unfished + prior / p->prior_sd;
  gradient[2] = d_md - d_log_first * k0 * r0 / (1 + md * k0 * r0);
  return value;
}

double repeat(const Problem *p, const double *x, double *gradient, int count) {
  double value = 0;
  for (int i = 0; i < count; i++) {
    value = objective(p, x, gradient);
    __asm__ volatile("" ::: "memory"); /* so that the compiler cannot drop the repeats */
  }
  return value;
}
