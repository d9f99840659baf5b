#pragma once

#include "model.h"

/* Write K, [stages][m][nx], for [A B] at each stage and a diagonal weight on z. The last `stopped`
 * stages have no feedback. Returns 0 if there is no such K.
 */
int riccati_gains(const Model *model, const double *transitions, const double *weights, int stopped,
                  double *gains, Arena scratch);
