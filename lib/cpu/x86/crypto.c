/* AES-NI, carry-less multiplication and the SHA extensions, in C that any host can run. */
#include "cpu/x86/alu.h"
#include "cpu/x86/vector.h"

#define AES_REDUCTION 0x1BU

enum round {
    MIDDLE_ROUND,
    LAST_ROUND,
};

static const uint8_t sbox[256] = {
    0x63, 0x7C, 0x77, 0x7B, 0xF2, 0x6B, 0x6F, 0xC5, 0x30, 0x01, 0x67, 0x2B, 0xFE, 0xD7, 0xAB, 0x76,
    0xCA, 0x82, 0xC9, 0x7D, 0xFA, 0x59, 0x47, 0xF0, 0xAD, 0xD4, 0xA2, 0xAF, 0x9C, 0xA4, 0x72, 0xC0,
    0xB7, 0xFD, 0x93, 0x26, 0x36, 0x3F, 0xF7, 0xCC, 0x34, 0xA5, 0xE5, 0xF1, 0x71, 0xD8, 0x31, 0x15,
    0x04, 0xC7, 0x23, 0xC3, 0x18, 0x96, 0x05, 0x9A, 0x07, 0x12, 0x80, 0xE2, 0xEB, 0x27, 0xB2, 0x75,
    0x09, 0x83, 0x2C, 0x1A, 0x1B, 0x6E, 0x5A, 0xA0, 0x52, 0x3B, 0xD6, 0xB3, 0x29, 0xE3, 0x2F, 0x84,
    0x53, 0xD1, 0x00, 0xED, 0x20, 0xFC, 0xB1, 0x5B, 0x6A, 0xCB, 0xBE, 0x39, 0x4A, 0x4C, 0x58, 0xCF,
    0xD0, 0xEF, 0xAA, 0xFB, 0x43, 0x4D, 0x33, 0x85, 0x45, 0xF9, 0x02, 0x7F, 0x50, 0x3C, 0x9F, 0xA8,
    0x51, 0xA3, 0x40, 0x8F, 0x92, 0x9D, 0x38, 0xF5, 0xBC, 0xB6, 0xDA, 0x21, 0x10, 0xFF, 0xF3, 0xD2,
    0xCD, 0x0C, 0x13, 0xEC, 0x5F, 0x97, 0x44, 0x17, 0xC4, 0xA7, 0x7E, 0x3D, 0x64, 0x5D, 0x19, 0x73,
    0x60, 0x81, 0x4F, 0xDC, 0x22, 0x2A, 0x90, 0x88, 0x46, 0xEE, 0xB8, 0x14, 0xDE, 0x5E, 0x0B, 0xDB,
    0xE0, 0x32, 0x3A, 0x0A, 0x49, 0x06, 0x24, 0x5C, 0xC2, 0xD3, 0xAC, 0x62, 0x91, 0x95, 0xE4, 0x79,
    0xE7, 0xC8, 0x37, 0x6D, 0x8D, 0xD5, 0x4E, 0xA9, 0x6C, 0x56, 0xF4, 0xEA, 0x65, 0x7A, 0xAE, 0x08,
    0xBA, 0x78, 0x25, 0x2E, 0x1C, 0xA6, 0xB4, 0xC6, 0xE8, 0xDD, 0x74, 0x1F, 0x4B, 0xBD, 0x8B, 0x8A,
    0x70, 0x3E, 0xB5, 0x66, 0x48, 0x03, 0xF6, 0x0E, 0x61, 0x35, 0x57, 0xB9, 0x86, 0xC1, 0x1D, 0x9E,
    0xE1, 0xF8, 0x98, 0x11, 0x69, 0xD9, 0x8E, 0x94, 0x9B, 0x1E, 0x87, 0xE9, 0xCE, 0x55, 0x28, 0xDF,
    0x8C, 0xA1, 0x89, 0x0D, 0xBF, 0xE6, 0x42, 0x68, 0x41, 0x99, 0x2D, 0x0F, 0xB0, 0x54, 0xBB, 0x16,
};

static uint32_t ror(uint32_t value, unsigned count)
{
    return x86_rotate_right(value, count, 4);
}

static uint32_t rol(uint32_t value, unsigned count)
{
    return ror(value, 32 - count);
}

/* ---- AES. A dword is a column of the state. ---- */

/* Multiplies each byte by two in GF(2^8). */
static uint32_t doubled(uint32_t column)
{
    return (column & 0x7F7F7F7FU) << 1 ^ (column >> 7 & 0x01010101U) * AES_REDUCTION;
}

static uint32_t mix(uint32_t column)
{
    uint32_t pairs = column ^ ror(column, 8);

    return doubled(pairs) ^ ror(column, 8) ^ ror(pairs, 16);
}

static uint32_t unmix(uint32_t column)
{
    return mix(column ^ doubled(doubled(column ^ ror(column, 16))));
}

static uint8_t inverse_sbox(uint8_t value)
{
    return (const uint8_t *)memchr(sbox, value, sizeof(sbox)) - sbox;
}

X86_INLINE void aes_round(struct x86 *x, const struct x86_insn *insn, bool encrypt)
{
    union vector state = x86_first_source(x, insn), result = x86_second_source(x, insn);

    for (unsigned n = 0; n < insn->operands[0].size / 4U; n++) {
        const uint8_t *lane = state.u8 + n / 4 * XMM_BYTES;
        uint32_t column = 0;

#pragma GCC unroll 4
        for (unsigned row = 0; row < 4; row++) {
            uint8_t shifted = lane[(encrypt ? n + row : n - row) % 4 * 4 + row];

            column |= (uint32_t)(encrypt ? sbox[shifted] : inverse_sbox(shifted)) << 8 * row;
        }
        if (insn->variant == MIDDLE_ROUND)
            column = encrypt ? mix(column) : unmix(column);
        result.u32[n] ^= column;
    }
    x86_put_vector(x, insn, &result);
}

static void encrypt_round(struct x86 *x, const struct x86_insn *insn)
{
    aes_round(x, insn, true);
}

static void decrypt_round(struct x86 *x, const struct x86_insn *insn)
{
    aes_round(x, insn, false);
}

static uint32_t substitute(uint32_t word)
{
    return sbox[word & 0xFF] | sbox[word >> 8 & 0xFF] << 8 | sbox[word >> 16 & 0xFF] << 16 |
           (uint32_t)sbox[word >> 24] << 24;
}

/* clang-format off */
X86_ELEMENTWISE(unmix_columns, u32, unmix(b.u32[n]))
X86_ELEMENTWISE(assist_key, u32,
                n % 2 ? ror(substitute(b.u32[n]), 8) ^ imm : substitute(b.u32[n + 1]))
/* clang-format on */

/* ---- Carry-less multiplication, four bits at a time ---- */

static unsigned __int128 carryless_product(uint64_t a, uint64_t b)
{
    unsigned __int128 multiples[16] = {0}, product = 0;

    for (unsigned n = 1; n < COUNT_OF(multiples); n++)
        multiples[n] = multiples[n / 2] << 1 ^ (n % 2 ? a : 0);
    for (int shift = 60; shift >= 0; shift -= 4)
        product = product << 4 ^ multiples[b >> shift & 0xF];
    return product;
}

static void multiply_carryless(struct x86 *x, const struct x86_insn *insn)
{
    union vector a = x86_first_source(x, insn), b = x86_second_source(x, insn);

    for (unsigned n = 0; n < insn->operands[0].size / 8U; n += 2) {
        unsigned __int128 product = carryless_product(a.u64[n + (insn->immediate & 1)],
                                                      b.u64[n + (insn->immediate >> 4 & 1)]);

        memcpy(&a.u64[n], &product, sizeof(product));
    }
    x86_put_vector(x, insn, &a);
}

/* ---- SHA. In SHA-1 the earliest word is the highest dword, and in SHA-256 the lowest. ---- */

static uint32_t choose(uint32_t a, uint32_t b, uint32_t c)
{
    return (a & b) ^ (~a & c);
}

static uint32_t majority(uint32_t a, uint32_t b, uint32_t c)
{
    return (a & b) ^ (a & c) ^ (b & c);
}

static void sha1_rounds(struct x86 *x, const struct x86_insn *insn)
{
    static const uint32_t constants[] = {0x5A827999, 0x6ED9EBA1, 0x8F1BBCDC, 0xCA62C1D6};
    union vector state = x86_first_source(x, insn), words = x86_second_source(x, insn);
    unsigned stage = insn->immediate % 4;
    uint32_t e = 0; /* The first is already added to its word. */

    for (int n = 3; n >= 0; n--) {
        uint32_t a = state.u32[3], b = state.u32[2], c = state.u32[1], d = state.u32[0];
        uint32_t f = stage == 0 ? choose(b, c, d) : stage == 2 ? majority(b, c, d) : b ^ c ^ d;

        state = (union vector){
            .u32 = {c, rol(b, 30), a, rol(a, 5) + f + e + words.u32[n] + constants[stage]}};
        e = d;
    }
    x86_put_vector(x, insn, &state);
}

static void sha1_finish_words(struct x86 *x, const struct x86_insn *insn)
{
    union vector words = x86_first_source(x, insn), earlier = x86_second_source(x, insn);

    for (int n = 3; n >= 0; n--)
        words.u32[n] = rol(words.u32[n] ^ (n ? earlier.u32[n - 1] : words.u32[3]), 1);
    x86_put_vector(x, insn, &words);
}

static void sha256_rounds(struct x86 *x, const struct x86_insn *insn)
{
    union vector cdgh = x86_first_source(x, insn), abef = x86_second_source(x, insn);
    uint32_t words[2];

    memcpy(words, x86_vector_register(x, insn, 0), sizeof(words));
    for (unsigned n = 0; n < COUNT_OF(words); n++) {
        uint32_t a = abef.u32[3], b = abef.u32[2], c = cdgh.u32[3], d = cdgh.u32[2];
        uint32_t e = abef.u32[1], f = abef.u32[0], g = cdgh.u32[1], h = cdgh.u32[0];
        uint32_t t1 = h + (ror(e, 6) ^ ror(e, 11) ^ ror(e, 25)) + choose(e, f, g) + words[n];
        uint32_t t2 = (ror(a, 2) ^ ror(a, 13) ^ ror(a, 22)) + majority(a, b, c);

        abef = (union vector){.u32 = {e, d + t1, a, t1 + t2}};
        cdgh = (union vector){.u32 = {g, f, c, b}};
    }
    x86_put_vector(x, insn, &abef);
}

static uint32_t sigma0(uint32_t word)
{
    return ror(word, 7) ^ ror(word, 18) ^ word >> 3;
}

static void sha256_finish_words(struct x86 *x, const struct x86_insn *insn)
{
    union vector words = x86_first_source(x, insn), earlier = x86_second_source(x, insn);

    for (unsigned n = 0; n < 4; n++) {
        uint32_t word = n < 2 ? earlier.u32[n + 2] : words.u32[n - 2];

        words.u32[n] += ror(word, 17) ^ ror(word, 19) ^ word >> 10;
    }
    x86_put_vector(x, insn, &words);
}

/* clang-format off */
X86_ELEMENTWISE(sha1_next_e, u32, b.u32[n] + (n == 3 ? rol(a.u32[3], 30) : 0))
X86_ELEMENTWISE(sha1_start_words, u32, a.u32[n] ^ (n < 2 ? b.u32[n + 2] : a.u32[n - 2]))
X86_ELEMENTWISE(sha256_start_words, u32, a.u32[n] + sigma0(n < 3 ? a.u32[n + 1] : b.u32[0]))

const struct x86_form x86_crypto_forms[] = {
    X86_FORMS(AESENC, encrypt_round, MIDDLE_ROUND)
    X86_FORMS(AESENCLAST, encrypt_round, LAST_ROUND)
    X86_FORMS(AESDEC, decrypt_round, MIDDLE_ROUND)
    X86_FORMS(AESDECLAST, decrypt_round, LAST_ROUND)
    X86_FORMS(AESIMC, unmix_columns)
    X86_FORMS(AESKEYGENASSIST, assist_key)
    X86_FORMS(PCLMULQDQ, multiply_carryless)
    X86_FORM(SHA1RNDS4, sha1_rounds)
    X86_FORM(SHA1NEXTE, sha1_next_e)
    X86_FORM(SHA1MSG1, sha1_start_words)
    X86_FORM(SHA1MSG2, sha1_finish_words)
    X86_FORM(SHA256RNDS2, sha256_rounds)
    X86_FORM(SHA256MSG1, sha256_start_words)
    X86_FORM(SHA256MSG2, sha256_finish_words)
    {0},
};
/* clang-format on */
