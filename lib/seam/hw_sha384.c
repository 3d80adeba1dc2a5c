/* EVP keeps its state on the heap, and the module's must live in a TDCS: hence the low-level API.
 */
#define OPENSSL_SUPPRESS_DEPRECATED

#include "seam/hw_crypto.h"

#include <openssl/sha.h>
#include <string.h>

static void resume(SHA512_CTX *context, const struct hw_sha384 *hash)
{
    memcpy(context->h, hash->state, sizeof(hash->state));
    context->Nl = hash->blocks * HW_SHA384_BLOCK * 8;
    context->Nh = 0;
    context->num = 0;
    context->md_len = HW_SHA384_SIZE;
}

void hw_sha384_start(struct hw_sha384 *hash)
{
    SHA512_CTX context;

    SHA384_Init(&context);
    memcpy(hash->state, context.h, sizeof(hash->state));
    hash->blocks = 0;
}

void hw_sha384_blocks(struct hw_sha384 *hash, const void *data, size_t blocks)
{
    SHA512_CTX context;

    resume(&context, hash);
    SHA384_Update(&context, data, blocks * HW_SHA384_BLOCK);
    memcpy(hash->state, context.h, sizeof(hash->state));
    hash->blocks += blocks;
}

void hw_sha384_finish(const struct hw_sha384 *hash, uint8_t digest[HW_SHA384_SIZE])
{
    SHA512_CTX context;

    resume(&context, hash);
    SHA384_Final(digest, &context);
}

void hw_sha384(const void *data, size_t size, uint8_t digest[HW_SHA384_SIZE])
{
    SHA512_CTX context;

    SHA384_Init(&context);
    SHA384_Update(&context, data, size);
    SHA384_Final(digest, &context);
}
