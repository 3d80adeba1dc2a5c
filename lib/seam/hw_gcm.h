/* AES-256-GCM for the built-in module: in one form that is fast, and one that can be put aside. */
#ifndef SEAM_HW_GCM_H
#define SEAM_HW_GCM_H

#include "seam/hw.h"

#define HW_GCM_KEY_SIZE 32
#define HW_GCM_IV_SIZE  12
#define HW_GCM_MAC_SIZE 16
#define HW_GCM_BLOCK    16

enum hw_gcm_direction {
    HW_GCM_DECRYPT,
    HW_GCM_ENCRYPT,
};

/* ---- A message that starts and ends in one call. An LP has one at a time, and may drop it. ----
 */

void hw_gcm_start(struct lp *lp, enum hw_gcm_direction direction, const void *key, const void *iv,
                  const void *aad, size_t aad_size);
void hw_gcm_text(struct lp *lp, void *out, const void *in, size_t size);

/* The first ends an encryption, and the second a decryption. */
void hw_gcm_seal(struct lp *lp, uint8_t mac[HW_GCM_MAC_SIZE]);
bool hw_gcm_verify(struct lp *lp, const uint8_t mac[HW_GCM_MAC_SIZE]);

/* ---- A message as plain data, fit for simulated memory. Sizes are whole blocks. ---- */

struct hw_gcm_message {
    uint8_t key[HW_GCM_KEY_SIZE];
    uint8_t iv[HW_GCM_IV_SIZE];
    uint32_t aad_blocks;
    uint32_t text_blocks;
    uint64_t hash_key[2]; /* These two are GHASH's numbers, the high half first. */
    uint64_t hash[2];
};

void hw_gcm_message_start(struct hw_gcm_message *message, const void *key, const void *iv,
                          const void *aad, size_t aad_size);
void hw_gcm_message_text(struct hw_gcm_message *message, enum hw_gcm_direction direction, void *out,
                         const void *in, size_t size);
void hw_gcm_message_mac(const struct hw_gcm_message *message, uint8_t mac[HW_GCM_MAC_SIZE]);

/* Zeroes YMM0 to YMM15, in which a CPU would do this work. */
void hw_gcm_clear_registers(struct lp *lp);

#endif
