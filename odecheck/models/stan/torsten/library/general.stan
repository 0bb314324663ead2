// A model whose every state is solved by METHOD, from the user's function RHS.
//
// rk45 controls the error of the sensitivities too, but only to those arguments that are parameters
// to Torsten. Any other is passed in a unit so small, RATE_UNIT, that its sensitivities do not count.

vector THIS_rhs(real t, vector y, array[] real theta, vector rates, data array[] real x_r,
    array[] int x_i) {
  return to_vector(RHS(t, AS_GIVEN(y), theta, x_r, x_i)) + RATE_UNIT * rates;
}

vector THIS_advance(vector y, real t0, real t1, vector rates, array[] real theta,
    data array[] real x_r, array[] int x_i, data array[] real tol, int limit) {
  return METHOD(THIS_rhs, y, t0, {t1}, tol[1], tol[2], limit, theta, rates / RATE_UNIT, x_r, x_i)[1];
}

// The part of a trough that needs no search.
vector THIS_known(int n, vector inflow, real dose, real rate, real ii, array[] real theta) {
  return 0 * inflow;
}
