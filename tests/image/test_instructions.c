/*
 * The interpreter against the host's CPU. Encodings come from a sweep of the opcode maps, not from
 * a list, so an instruction is tested as soon as it has a form. An argument gives another seed.
 */
#include <cpuid.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cpu/x86/decode.h"
#include "image/trial.h"
#include "sim/splitmix.h"
#include "support/support.h"

#define TRIALS_PER_MNEMONIC 200
#define MAX_REPORTS         20

/* What selects an instruction and its form. The rest of an encoding is drawn for each trial. */
struct pattern {
    unsigned opcode : 8;
    unsigned extension : 3; /* ModRM.reg, where that is part of the opcode. */
    unsigned in_memory : 1;
    unsigned wide : 1;
    unsigned prefix : 2; /* None, 66, F3 or F2. */
    unsigned map : 2;    /* None, 0F, 0F38 or 0F3A. */
    unsigned vex : 1;
    unsigned ymm : 1;
};

#define PATTERNS (1U << 19)

struct tally {
    unsigned patterns, compared, lacking, failed;
};

struct campaign {
    uint64_t seed;
    struct x86_decoder decoder;
    struct interpreted *cpu;
    struct trial trial;
    struct tally tallies[ZYDIS_MNEMONIC_MAX_VALUE + 1];
    unsigned reports;
};

static uint64_t first_seed = 1;

static bool is_in(const struct x86_form *table, ZydisMnemonic mnemonic)
{
    while (table->handler && table->mnemonic != mnemonic)
        table++;
    return table->handler;
}

/* test_core.c and Intel's module exercise the others, which user space cannot run or predict. */
static bool is_comparable(const struct campaign *c, ZydisMnemonic mnemonic)
{
    switch (mnemonic) {
    case ZYDIS_MNEMONIC_CLI:
    case ZYDIS_MNEMONIC_STI:
    case ZYDIS_MNEMONIC_CLAC:
    case ZYDIS_MNEMONIC_STAC:
    case ZYDIS_MNEMONIC_IRETQ:
    case ZYDIS_MNEMONIC_INT3:
    case ZYDIS_MNEMONIC_RDSSPQ:
    case ZYDIS_MNEMONIC_ENDBR64:
    case ZYDIS_MNEMONIC_XBEGIN:
    case ZYDIS_MNEMONIC_XABORT:
    case ZYDIS_MNEMONIC_XEND:
    case ZYDIS_MNEMONIC_XTEST:
        return false;
    default:
        return c->decoder.forms[mnemonic] && !is_in(x86_system_forms, mnemonic) &&
               !is_in(x86_vmx_forms, mnemonic);
    }
}

static uint8_t *put_legacy_opcode(uint8_t *at, struct pattern p, uint64_t bits)
{
    static const uint8_t prefixes[] = {0, 0x66, 0xF3, 0xF2};

    if (p.prefix >= 2 && (bits & 0x30) == 0x30)
        *at++ = 0x66;
    if (p.prefix)
        *at++ = prefixes[p.prefix];
    if (p.wide || bits & 8)
        *at++ = 0x40 | p.wide << 3 | (bits & 7);
    if (p.map)
        *at++ = 0x0F;
    if (p.map > 1)
        *at++ = p.map == 2 ? 0x38 : 0x3A;
    return at;
}

static uint8_t *put_vex(uint8_t *at, struct pattern p, uint64_t bits)
{
    *at++ = 0xC4;
    *at++ = (~bits & 7) << 5 | p.map;
    *at++ = p.wide << 7 | (bits & 8 ? ~bits >> 4 & 15 : 15) << 3 | p.ymm << 2 | p.prefix;
    return at;
}

/* With `bits` zero it is the plainest encoding of the pattern. */
static void encode(struct campaign *c, struct pattern p, uint64_t bits)
{
    uint8_t *at = c->trial.code;
    unsigned mod = p.in_memory ? (bits >> 8 & 0xFF) % 3 : 3;
    uint64_t rest[2] = {splitmix_next(&c->seed), splitmix_next(&c->seed)};

    if ((bits >> 16 & 7) == 7)
        *at++ = 0x67;
    if ((bits >> 19 & 7) == 7 && p.in_memory)
        *at++ = 0xF0;
    at = p.vex ? put_vex(at, p, bits) : put_legacy_opcode(at, p, bits);
    *at++ = p.opcode;
    *at++ = mod << 6 | p.extension << 3 | (bits >> 22 & 7);
    /* Small immediates are the telling ones for shifts. */
    if (bits >> 25 & 1)
        rest[0] &= UINT64_C(0x1F1F1F1F1F1F1F1F);
    memcpy(at, rest, sizeof(rest));
}

/* The mnemonic, if the bytes of the trial are an instruction that can be compared. */
static ZydisMnemonic identify(struct campaign *c, ZydisDecoderContext *context)
{
    struct trial *trial = &c->trial;

    if (!ZYAN_SUCCESS(ZydisDecoderDecodeInstruction(&c->decoder.zydis, context, trial->code,
                                                    X86_MAX_LENGTH, &trial->insn)) ||
        !is_comparable(c, trial->insn.mnemonic) ||
        trial->insn.attributes & (ZYDIS_ATTRIB_IS_PRIVILEGED | ZYDIS_ATTRIB_HAS_SEGMENT))
        return ZYDIS_MNEMONIC_INVALID;
    return trial->insn.mnemonic;
}

/* Some mnemonics also have forms that the interpreter leaves out, such as those on MMX registers.
 */
static bool is_implemented(const struct campaign *c)
{
    struct x86_insn insn;

    return x86_decode(&c->decoder, c->trial.code, c->trial.insn.length, 0, &insn) == X86_DECODED &&
           x86_is_implemented(&insn);
}

static void print_words(const char *name, const void *before, const void *native, const void *ours,
                        size_t size)
{
    for (size_t i = 0; i < size / 8; i++) {
        uint64_t words[3];

        memcpy(&words[0], (const uint8_t *)before + 8 * i, 8);
        memcpy(&words[1], (const uint8_t *)native + 8 * i, 8);
        memcpy(&words[2], (const uint8_t *)ours + 8 * i, 8);
        if (words[1] != words[2])
            print_error("  %s[%zu] was %#" PRIx64 ": the CPU has %#" PRIx64
                        ", the interpreter %#" PRIx64 "\n",
                        name, i, words[0], words[1], words[2]);
    }
}

static void report(const struct trial *trial, const struct cpu_state *native,
                   const struct cpu_state *ours)
{
    const struct cpu_state *before = &trial->before;
    ZydisDisassembledInstruction insn;

    ZydisDisassembleIntel(ZYDIS_MACHINE_MODE_LONG_64, 0, trial->code, trial->code_size, &insn);
    for (unsigned i = 0; i < trial->insn.length; i++)
        print_error("%02x ", trial->code[i]);
    print_error(" %s\n", insn.text);
    if (native->fault != ours->fault)
        print_error("  the CPU has fault %d, the interpreter %d\n", native->fault, ours->fault);
    print_words("gpr", before->gpr, native->gpr, ours->gpr, sizeof(ours->gpr));
    print_words("rflags", &before->rflags, &native->rflags, &ours->rflags, sizeof(ours->rflags));
    print_words("ymm", before->ymm, native->ymm, ours->ymm, sizeof(ours->ymm));
    print_words("field", before->field, native->field, ours->field, FIELD_BYTES);
}

static bool agree(const struct cpu_state *a, const struct cpu_state *b)
{
    return a->fault == b->fault && a->rflags == b->rflags &&
           memcmp(a->gpr, b->gpr, sizeof(a->gpr)) == 0 &&
           memcmp(a->ymm, b->ymm, sizeof(a->ymm)) == 0 &&
           memcmp(a->field, b->field, FIELD_BYTES) == 0;
}

static void try_pattern(struct campaign *c, struct pattern pattern)
{
    struct trial *trial = &c->trial;
    struct cpu_state native, ours;
    ZydisDecoderContext context;

    encode(c, pattern, splitmix_next(&c->seed));

    ZydisMnemonic mnemonic = identify(c, &context);
    struct tally *tally = &c->tallies[mnemonic];

    if (mnemonic == ZYDIS_MNEMONIC_INVALID || !is_implemented(c))
        return;
    ZydisDecoderDecodeOperands(&c->decoder.zydis, &context, &trial->insn, trial->operands,
                               trial->insn.operand_count);
    x86_mend_operands(&trial->insn, trial->operands, trial->insn.operand_count);
    if (!trial_prepare(trial, &c->seed))
        return;
    native_run(trial, &native);
    interpreted_run(c->cpu, trial, splitmix_next(&c->seed) % 2, &ours);
    if (native.fault == VECTOR_UD && ours.fault != VECTOR_UD) {
        tally->lacking++;
        return;
    }
    native.rflags &= ~trial->undefined_flags;
    ours.rflags &= ~trial->undefined_flags;
    tally->compared++;
    if (!agree(&native, &ours) && tally->failed++ == 0 && c->reports++ < MAX_REPORTS)
        report(trial, &native, &ours);
}

static struct pattern pattern_numbered(unsigned n)
{
    return (struct pattern){n, n >> 8, n >> 11, n >> 12, n >> 13, n >> 15, n >> 17, n >> 18};
}

/* Each pattern runs once at least, and those of a mnemonic that has few run more often. */
static void sweep(struct campaign *c)
{
    uint16_t *mnemonics = calloc(PATTERNS, sizeof(*mnemonics));

    assert_non_null(mnemonics);
    for (unsigned n = 0; n < PATTERNS; n++) {
        struct pattern pattern = pattern_numbered(n);

        if (pattern.vex ? !pattern.map : pattern.ymm)
            continue;
        encode(c, pattern, 0);
        mnemonics[n] = identify(c, NULL);
        c->tallies[mnemonics[n]].patterns++;
    }
    for (unsigned n = 0; n < PATTERNS; n++) {
        for (unsigned spent = 0; mnemonics[n] && spent < TRIALS_PER_MNEMONIC;
             spent += c->tallies[mnemonics[n]].patterns)
            try_pattern(c, pattern_numbered(n));
    }
    free(mnemonics);
}

static void every_form_gives_the_results_and_flags_of_the_real_cpu(void **state)
{
    struct campaign *c = calloc(1, sizeof(*c));
    unsigned trials = 0, compared = 0, wrong = 0;

    (void)state;
    assert_non_null(c);
    c->seed = first_seed;
    x86_decoder_init(&c->decoder);
    c->trial.arena = native_start();
    c->cpu = interpreted_start(c->trial.arena);
    sweep(c);
    interpreted_stop(c->cpu);
    native_stop();

    for (ZydisMnemonic mnemonic = 1; mnemonic <= ZYDIS_MNEMONIC_MAX_VALUE; mnemonic++) {
        const struct tally *tally = &c->tallies[mnemonic];
        const char *name = ZydisMnemonicGetString(mnemonic);
        bool missed = is_comparable(c, mnemonic) && !tally->compared && !tally->lacking;

        if (tally->failed || missed)
            print_error("%s: %u of %u trials differ\n", name, tally->failed, tally->compared);
        else if (tally->lacking && !tally->compared)
            print_message("the host lacks %s\n", name);
        wrong += tally->failed || missed;
        compared += tally->compared > 0;
        trials += tally->compared;
    }
    free(c);
    print_message("%u trials of %u mnemonics\n", trials, compared);
    assert_int_equal(wrong, 0);
}

/* The harness moves YMM registers, and an older CPU takes LZCNT and TZCNT for other instructions.
 */
static bool host_is_fit(void)
{
    unsigned eax, ebx, ecx, edx;

    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
           __get_cpuid(0x80000001, &eax, &ebx, &ecx, &edx) && ecx & bit_LZCNT;
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_form_gives_the_results_and_flags_of_the_real_cpu),
    };

    if (argc > 1)
        first_seed = strtoull(argv[1], NULL, 0);
    return host_is_fit() ? cmocka_run_group_tests(tests, NULL, NULL) : EXIT_SKIPPED;
}
