/* RSA keys that sign TDSIGSTRUCTs, and a TD that presents them. */
#ifndef SYS_SIGNER_H
#define SYS_SIGNER_H

#include <tdxsim/abi/signing.h>

#include "platform.h"

#define IDENTITY_GPA    (WORLD_GPA + 2 * SIZE_4K)
#define ENDORSEMENT_GPA (WORLD_GPA + 3 * SIZE_4K)

enum signer {
    VENDOR,
    ROOT,
    SIGNER_COUNT,
};

/* A cmocka group teardown. Each key is made when it is first used. */
int free_signers(void **state);

struct tdxsim_tdsigstruct sign_body(enum signer signer, const struct tdxsim_tdsig_body *body);

/* The SHA-384 of the signer's modulus. */
void signer_name(enum signer signer, uint8_t name[TDXSIM_MEASUREMENT_SIZE]);

/* TDG.MR.ASSIGNSVNS by the guest on LP 0. `endorsement` may be NULL. */
struct tdxsim_regs present(struct world *w, const struct tdxsim_tdsigstruct *identity,
                           const struct tdxsim_tdsigstruct *endorsement);

#endif
