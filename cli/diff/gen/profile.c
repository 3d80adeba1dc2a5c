/* CPUs that differ from the default one: by a feature, or by a few bits of what the module checks.
 */
#include <inttypes.h>
#include <stdio.h>

#include <tdxsim/host.h>

#include "diff/gen/platform.h"

#define MAX_CHANGES 5U
#define NO_SUBLEAF  UINT32_MAX

enum {
    EAX,
    EBX,
    ECX,
    EDX,
    MSR
};

struct change {
    uint32_t number, subleaf; /* Of a CPUID leaf, or of an MSR. */
    unsigned where;
    uint64_t flip;
};

static const struct change features[][MAX_CHANGES] = {
    {{7, 1, EAX, BIT(6)}, {0x489, 0, MSR, BIT(27)}},            /* LASS */
    {{7, 1, EAX, BIT(26)}, {0x489, 0, MSR, BIT(28)}},           /* LAM */
    {{7, 1, EAX, BIT(17) | BIT(18)}, {0x489, 0, MSR, BIT(32)}}, /* FRED */
    {{7, 0, EBX, BIT(4) | BIT(11)}, {0x10a, 0, MSR, BIT(7)}},   /* No TSX */
    {{0x10a, 0, MSR, BIT(7)}},                                  /* No TSX_CTRL */
    {{7, 0, ECX, BIT(5)}},                                      /* No WAITPKG */
    {{7, 0, ECX, BIT(31)}},                                     /* No PKS */
    {{7, 2, EDX, BIT(5) | BIT(6) | BIT(7)}},
    {{0x1a, NO_SUBLEAF, EAX, 0x40000002}},     /* Big cores that say so */
    {{0xcf, 0, MSR, BIT(8)}},                  /* IA32_LAM_ENABLE */
    {{1, NO_SUBLEAF, EAX, 0xc06f2 ^ 0xa06d0}}, /* Granite Rapids A0 */
    {{0xfe, 0, MSR, BIT(13)}, {0x1f6, 0, MSR, 0x7f000006}, {0x1f7, 0, MSR, 0xff000c00}}, /* SMRR2 */
    {{0x982, 0, MSR, BIT(50)}},                          /* No AES-XTS-256 */
    {{0x982, 0, MSR, BIT(51)}, {0x981, 0, MSR, BIT(3)}}, /* AES-XTS-256 with integrity */
    {{0x80000008, NO_SUBLEAF, EAX, 0x3900 ^ 0x3000},
     {7, 0, ECX, BIT(16)},
     {0x489, 0, MSR, BIT(12)}},                /* No LA57 */
    {{0x1a0, 0, MSR, BIT(12)}},                /* No PEBS */
    {{0xbd, 0, MSR, BIT(0)}},                  /* The legacy xAPIC is there. */
    {{1, NO_SUBLEAF, EAX, 0xc06f2 ^ 0x806f8}}, /* Sapphire Rapids */
    {{1, NO_SUBLEAF, EAX, 0xc06f2 ^ 0xa06d1}}, /* Granite Rapids */
    {{1, NO_SUBLEAF, EAX, 0xc06f2 ^ 0xa06f3}}, /* Sierra Forest */
    {{0, NO_SUBLEAF, EAX, 0x20 ^ 0x24}, {7, 1, EDX, BIT(19)}, {0x24, 0, EBX, 0x70001}}, /* AVX10 */
    {{0, NO_SUBLEAF, EAX, 0x20 ^ 0x23},
     {7, 1, EAX, BIT(8)},
     {0x23, 0, EAX, 0xb},
     {0x23, 1, EAX, 0xff},
     {0x23, 1, EBX, 0xf}},
    {{0xd, 0, EAX, 0x60000}, {7, 0, EDX, BIT(22) | BIT(24) | BIT(25)}}, /* No AMX */
    {{0xd, 1, ECX, BIT(15)}, {7, 0, EDX, BIT(19)}},                     /* No LBRs */
    {{0xd, 1, EAX, BIT(4)}},                                            /* No XFD */
    {{0x1f, 2, EAX, 7}, {0x1f, 2, EBX, 0x20}, {0x1f, 2, ECX, 0x502}},   /* Dies */
    {{0x15, NO_SUBLEAF, EBX, 0xa0 ^ 0xd8}},                             /* A faster TSC */
    {{0x345, 0, MSR, BIT(15)}},                                         /* No PERF_METRICS */
    {{0x98, 0, MSR, 0x40 ^ 0x3}, {0x99, 0, MSR, 0x40 ^ 0x3}},           /* Few WBINVD parts */
};

static bool has_subleaves(uint32_t leaf)
{
    const uint64_t leaves = BIT(4) | BIT(7) | BIT(0xb) | BIT(0xd) | BIT(0xf) | BIT(0x10) |
                            BIT(0x12) | BIT(0x14) | BIT(0x18) | BIT(0x1b) | BIT(0x1d) | BIT(0x1e) |
                            BIT(0x1f) | BIT(0x20) | BIT(0x23) | BIT(0x24);

    return leaf < 64 && (leaves & BIT(leaf));
}

static struct change any_change(struct dice *dice)
{
    struct change change = {.where = below(dice, 4), .flip = any_bit(dice, 32)};

    if (chance(dice, 45)) {
        change.where = MSR;
        change.number = chance(dice, 45) ? 0x480 + below(dice, 0x14)
                                         : ONE_OF(dice, 0x1b, 0x3b, 0x87, 0x98, 0x99, 0xbc, 0xbd,
                                                  0xcf, 0xfe, 0x10a, 0x10a, 0x122, 0x1a0, 0x1f2,
                                                  0x1f3, 0x1f6, 0x1f7, 0x345, 0x981, 0x982);
        change.flip = any_bit(dice, ONE_OF(dice, 16, 32, 64, 64));
        return change;
    }
    change.number = ONE_OF(dice, below(dice, 0x25), below(dice, 0x25), 0, 1, 1, 7, 7, 7, 0xa, 0xa,
                           0xd, 0xd, 0x1f, 0x15, 0x1c, 0x80000000 + below(dice, 9), 0x80000008);
    change.subleaf = NO_SUBLEAF;
    if (has_subleaves(change.number))
        change.subleaf =
            below(dice, change.number == 0xd ? ONE_OF(dice, 2, 20) : ONE_OF(dice, 2, 4));
    return change;
}

static void put_cpuid(FILE *json, struct tdxsim *stock, const struct change *changes, size_t count,
                      const struct change *change)
{
    struct tdxsim_cpuid value = {0};

    tdxsim_cpuid(stock, 0, change->number, change->subleaf == NO_SUBLEAF ? 0 : change->subleaf,
                 &value);

    uint32_t regs[] = {value.eax, value.ebx, value.ecx, value.edx};
    for (const struct change *other = changes; other < changes + count; other++) {
        if (other->where != MSR && other->number == change->number &&
            other->subleaf == change->subleaf)
            regs[other->where] ^= other->flip;
    }
    fprintf(json, "{\"leaf\":%" PRIu32, change->number);
    if (change->subleaf != NO_SUBLEAF)
        fprintf(json, ",\"subleaf\":%" PRIu32, change->subleaf);
    fprintf(json,
            ",\"eax\":%" PRIu32 ",\"ebx\":%" PRIu32 ",\"ecx\":%" PRIu32 ",\"edx\":%" PRIu32 "}",
            regs[EAX], regs[EBX], regs[ECX], regs[EDX]);
}

static void put_msr(FILE *json, struct tdxsim *stock, const struct change *changes, size_t count,
                    const struct change *change)
{
    uint64_t value = 0;

    tdxsim_rdmsr(stock, 0, change->number, &value);
    for (const struct change *other = changes; other < changes + count; other++) {
        if (other->where == MSR && other->number == change->number)
            value ^= other->flip;
    }
    fprintf(json, "\"0x%" PRIx32 "\":\"0x%" PRIx64 "\"", change->number, value);
}

/* Each MSR, or each CPUID leaf, once. */
static void put_changes(FILE *json, struct tdxsim *stock, const struct change *changes,
                        size_t count, bool msrs)
{
    const char *comma = "";

    for (const struct change *change = changes; change < changes + count; change++) {
        const struct change *first = changes;

        while ((first->where == MSR) != (change->where == MSR) || first->number != change->number ||
               first->subleaf != change->subleaf)
            first++;
        if ((change->where == MSR) != msrs || first != change)
            continue;
        fputs(comma, json);
        comma = ",";
        (msrs ? put_msr : put_cpuid)(json, stock, changes, count, change);
    }
}

void vary_profile(struct dice *dice, struct tdxsim *stock, char *json, size_t size)
{
    struct change changes[3 * MAX_CHANGES];
    size_t count = 0;
    FILE *file = fmemopen(json, size, "w");

    if (!file)
        return;
    while (count <= MAX_CHANGES && chance(dice, 45)) {
        const struct change *feature = PICK(dice, features);

        for (size_t i = 0; i < MAX_CHANGES && feature[i].flip; i++)
            changes[count++] = feature[i];
    }
    while (count < COUNT_OF(changes) && (count == 0 || chance(dice, 25)))
        changes[count++] = any_change(dice);

    fputs("{\"cpuid\":[", file);
    put_changes(file, stock, changes, count, false);
    fputs("],\"msrs\":{", file);
    put_changes(file, stock, changes, count, true);
    fputs("}}", file);
    fclose(file);
}
