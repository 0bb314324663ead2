// A model whose first PK_STATES states are the closed form EXACT. The others are solved by METHOD,
// from the user's function RHS. On the units, see general.stan.

vector THIS_rhs(real t, vector y, array[] real theta, vector rates, real t0, vector start,
    data array[] real x_r, array[] int x_i) {
  vector[PK_STATES] pk = EXACT(start, t - TIME_UNIT * t0, RATE_UNIT * head(rates, PK_STATES), theta);
  return to_vector(RHS(t, AS_GIVEN(y), AS_GIVEN(pk), theta, x_r, x_i)) + RATE_UNIT * tail(rates, rows(y));
}

vector THIS_advance(vector y, real t0, real t1, vector rates, array[] real theta,
    data array[] real x_r, array[] int x_i, data array[] real tol, int limit) {
  return append_row(
      EXACT(head(y, PK_STATES), t1 - t0, head(rates, PK_STATES), theta),
      METHOD(THIS_rhs, tail(y, rows(y) - PK_STATES), t0, {t1}, tol[1], tol[2], limit,
          theta, rates / RATE_UNIT, t0 / TIME_UNIT, head(y, PK_STATES), x_r, x_i)[1]);
}

// The part of a trough that needs no search.
vector THIS_known(int n, vector inflow, real dose, real rate, real ii, array[] real theta) {
  return append_row(THIS_exact_trough(PK_STATES, head(inflow, PK_STATES), dose, rate, ii, theta),
                    rep_vector(0, n - PK_STATES));
}
