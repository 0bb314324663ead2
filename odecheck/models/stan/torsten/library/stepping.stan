// Take a model through one subject's events. The model gives `THIS_advance` and `THIS_trough`.
//
// Lags and rates may be parameters, so events wait in slots, each with the time at which it is due. Of
// those due at once the lowest slot goes first: the table's rows, each row's next added dose, lagged doses
// (the latest first), and the ends of infusions. stanli unrolls a `for`, and runs a `while` as it stands.
// There it must know every size beforehand, so no size is worked out inside the loop.

matrix THIS_solve(int n, array[] real time, array[] real amt, array[] real rate, array[] real ii,
    array[] int evid, array[] int cmt, array[] int addl, array[] int ss, array[,] real theta,
    array[,] real biovar, array[,] real tlag, data array[,] real x_r, array[,] int x_i,
    data array[] real tol, int limit) {
  int nt = size(time);
  int doses = nt + sum(addl);  // at most
  int steady_rows = sum(ss);
  int parts = size(x_r) == 1 ? size(x_i) : size(x_r);
  real flaws = THIS_flaws(n, time, amt, rate, ii, evid, cmt, addl, ss, theta, biovar, tlag, x_r, parts);
  vector[2 * nt + 2 * doses] due = append_row(to_vector(time), rep_vector(1e300, nt + 2 * doses));
  array[2 * nt + 2 * doses] int source = rep_array(0, 2 * nt + 2 * doses);  // the row, negated for a copy
  vector[nt] copies = rep_vector(0, nt);
  int lagged = 2 * nt + doses;
  int ending = 2 * nt + doses + 1;

  matrix[n, nt] result = rep_matrix(not_a_number(), n, nt);
  vector[n] y = rep_vector(0, n);
  vector[n] flow = rep_vector(0, n);
  vector[n] running = rep_vector(0, n);
  array[size(theta[1])] real own = theta[1];
  vector[n] share = rep_vector(1, n);
  array[size(tlag[1])] real lags = tlag[1];
  vector[n] inflow = rep_vector(0, n);
  vector[n] trough = rep_vector(0, n);
  real before = min(time);
  real row_time = -1e300;
  int first_row = 1;  // of those at `row_time`
  int done = 0;

  // stanli must know a solver's data beforehand, so where that changes by row, each row is a part.
  for (part in 1:parts) {
    while (flaws == 0 && done < (parts == 1 ? nt : part)) {
      real now = min(due);
      int slot = 1;
      while (due[slot] > now) slot += 1;
      due[slot] = 1e300;

      // The row that it comes from, and the one whose parameters it takes.
      int from = slot;
      int row = slot;
      int is_copy = 0;
      if (slot <= nt) {
        if (now > row_time) first_row = slot;
        row_time = now;
      } else {
        from = slot - nt;
        is_copy = 1;
        if (slot > 2 * nt) {
          is_copy = source[slot] < 0;
          from = is_copy ? -source[slot] : source[slot];
        }
        row = first_row;
        if (now > row_time) {
          real next = min(due[1:nt]);
          row = 1;
          while (due[row] > next) row += 1;
        }
      }
      int into = cmt[from] < 0 ? -cmt[from] : cmt[from];
      int acts = slot <= 2 * nt + doses;
      int is_dose = acts && (evid[from] == 1 || evid[from] == 4);
      own = theta[size(theta) == 1 ? 1 : row];
      for (k in 1:n) share[k] = biovar[size(biovar) == 1 ? 1 : row, k];

      if (is_dose && slot <= 2 * nt) {
        if (ii[from] > 0 && copies[from] < addl[from]) {
          copies[from] += 1;
          due[nt + from] = time[from] + copies[from] * ii[from];
        }
        lags = tlag[size(tlag) == 1 ? 1 : row];
        real lag = lags[into];
        if (lag > 1e-12) {
          due[lagged] = now + lag;
          source[lagged] = is_copy ? -from : from;
          lagged -= 1;
          acts = 0;
          is_dose = 0;
        }
      }

      int is_steady = is_dose && !is_copy && ss[from] > 0;
      if ((acts && (evid[from] == 3 || evid[from] == 4)) || (is_steady && ss[from] != 2)) {
        y = rep_vector(0, n);
      } else if (!is_steady && now - before > 1e-12) {
        y = THIS_advance(y, before, now, share .* flow, own, x_r[size(x_r) == 1 ? 1 : part],
            x_i[size(x_i) == 1 ? 1 : part], tol, limit);
      }
      if (steady_rows > 0) {  // known beforehand, so that most tables are built without the search
        if (is_steady) {
          inflow = rep_vector(0, n);
          inflow[into] = 1;
          trough = THIS_trough(n, now, inflow, share[into] * amt[from], rate[from], ii[from], own,
              x_r[size(x_r) == 1 ? 1 : part], x_i[size(x_i) == 1 ? 1 : part], tol, limit);
          y += trough;
        }
      }
      if (acts && evid[from] == 2 && cmt[from] < 0) y[into] = 0;
      if (is_dose && rate[from] == 0) y[into] += share[into] * amt[from];
      if (is_dose && rate[from] > 0 && amt[from] > 0) {
        running[into] += 1;
        flow[into] += rate[from];
        due[ending] = now + amt[from] / rate[from];
        source[ending] = from;
        ending += 1;
      }
      if (slot > 2 * nt + doses) {
        running[into] -= 1;
        flow[into] = running[into] == 0 ? 0 : flow[into] - rate[from];
      }
      if (slot <= nt) {
        done += 1;
        result[:, done] = y;
      }
      before = now;
    }
  }
  return result;
}
