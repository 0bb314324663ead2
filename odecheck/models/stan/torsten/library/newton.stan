// The trough of a model that needs a solver, by Newton's method on all but the first PK_STATES states.
// `tol` ends with the tolerances on the step and on the residual, and the most steps.

vector THIS_trough(int n, real now, vector inflow, real dose, real rate, real ii, array[] real theta,
    data array[] real x_r, array[] int x_i, data array[] real tol, int limit) {
  vector[n] solved = append_row(rep_vector(0, PK_STATES), rep_vector(1, n - PK_STATES));
  vector[n] bolus = (rate == 0 ? dose : 0) * inflow;
  vector[4] pieces = odecheck_pmx_cycle(dose, rate, ii);
  real small_step = odecheck_asked(tol[3]);
  real small_residual = tol[4] * fmin(odecheck_asked(tol[1]) / tol[1], small_step / tol[3]);
  // As Torsten does, it starts from what one dose leaves.
  vector[n] y = THIS_advance(bolus, now - pieces[1] - pieces[2], now, rate * inflow, theta, x_r, x_i, tol, limit);
  y = y .* solved + THIS_known(n, inflow, dose, rate, ii, theta);

  matrix[n, n] slopes = diag_matrix(rep_vector(1, n));
  vector[n] residual = rep_vector(0, n);
  vector[n] move = rep_vector(0, n);
  real nudge = 0;
  real norm = 1e300;
  real fraction = 1;
  int steps = 0;
  int column = 0;  // of `slopes` that is being found; 0 while a move is tried
  int searching = 1;
  while (searching) {
    vector[n] trial = y + fraction * move;
    if (column > 0) {
      nudge = 1e-6 * (abs(y[column]) + bolus[column] + 1e-3 * max(abs(y + bolus))) + 1e-300;
      trial[column] += nudge;
    }
    vector[n] gap = trial + bolus;
    int piece = 1;
    while (piece <= 2) {
      if (pieces[piece] > 1e-12) {
        gap = THIS_advance(gap, 0, pieces[piece], pieces[piece + 2] * inflow, theta, x_r, x_i, tol, limit);
      }
      piece += 1;
    }
    gap = (trial - gap) .* solved;

    if (column > 0) {
      slopes[:, column] = (gap - residual) / nudge;
      column += 1;
      if (column > n) {
        column = 0;
        move = -(slopes \ residual);
        fraction = 1;
      }
    } else if (dot_self(gap) < norm) {
      searching = max(abs(gap)) > small_residual
                  && (steps == 0 || max(abs(trial - y) ./ (1 + abs(trial))) > small_step);
      y = trial;
      residual = gap;
      norm = dot_self(gap);
      move = rep_vector(0, n);
      column = PK_STATES + 1;
      steps += 1;
    } else if (max(abs(residual)) <= 10 * odecheck_asked(tol[1]) * max(abs(y + bolus))) {
      searching = 0;  // the solver's own error is all that is left
    } else {
      fraction /= 2;
    }
    if (searching && (fraction < 1e-6 || steps > fmax(tol[5], 100))) {
      y = rep_vector(not_a_number(), n);
      searching = 0;
    }
  }
  return y;
}
