/* Building a TD from OVMF.fd, against SHA-384 alone on the bytes that go into its MRTD. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <openssl/evp.h>

#include "bench.h"

#define ROUNDS       200U
#define RECORD_BYTES 128U
#define EXTEND_BYTES 256U

struct build {
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_firmware *firmware;
    struct tdxsim_td *td;
    char *measured;
    size_t measured_size;
    uint8_t mrtd[48], digest[48];
};

static void put_record(FILE *stream, const char *operation, uint64_t gpa)
{
    struct {
        char operation[16];
        uint64_t gpa;
        uint8_t zero[RECORD_BYTES - 24];
    } record = {.gpa = gpa};

    memcpy(record.operation, operation, strlen(operation));
    fwrite(&record, sizeof(record), 1, stream);
}

static void put_page(FILE *stream, const struct tdxsim_section *section, uint64_t offset)
{
    uint64_t left = offset < section->data_size ? section->data_size - offset : 0;
    uint8_t page[TDXSIM_PAGE_SIZE] = {0};

    put_record(stream, "MEM.PAGE.ADD", section->gpa + offset);
    if (!(section->attributes & TDXSIM_SECTION_MR_EXTEND))
        return;
    if (left)
        memcpy(page, (const char *)section->data + offset,
               left < sizeof(page) ? left : sizeof(page));
    for (unsigned at = 0; at < sizeof(page); at += EXTEND_BYTES) {
        put_record(stream, "MR.EXTEND", section->gpa + offset + at);
        fwrite(page + at, EXTEND_BYTES, 1, stream);
    }
}

static void gather_measured_bytes(struct build *build)
{
    FILE *stream = open_memstream(&build->measured, &build->measured_size);
    const struct tdxsim_section *section;

    bench_require(NULL, stream ? TDXSIM_OK : TDXSIM_E_MEMORY);
    for (unsigned i = 0; (section = tdxsim_firmware_section(build->firmware, i)); i++) {
        if (section->attributes & TDXSIM_SECTION_PAGE_AUG)
            continue;
        for (uint64_t offset = 0; offset < section->memory_size; offset += TDXSIM_PAGE_SIZE)
            put_page(stream, section, offset);
    }
    fclose(stream);
}

static void build_td(void *arg)
{
    struct build *build = arg;

    bench_require(
        build->sim,
        tdxsim_td_create(build->vmm, &TDXSIM_TD_CONFIG(.firmware = build->firmware), &build->td));
    bench_require(build->sim, tdxsim_td_finalize(build->td));
}

static void destroy_td(void *arg)
{
    struct build *build = arg;

    bench_require(build->sim, tdxsim_td_mrtd(build->td, build->mrtd));
    bench_require(build->sim, tdxsim_td_destroy(build->td));
}

static void hash(void *arg)
{
    struct build *build = arg;

    EVP_Digest(build->measured, build->measured_size, build->digest, NULL, EVP_sha384(), NULL);
}

int main(void)
{
    struct build build = {.vmm = bench_boot(NULL)};
    struct bench_work work = {.run = build_td, .after = destroy_td, .arg = &build};
    struct bench_work baseline = {.run = hash, .arg = &build};

    build.sim = tdxsim_vmm_platform(build.vmm);
    bench_require(NULL, tdxsim_firmware_open("/usr/share/ovmf/OVMF.fd", &build.firmware, NULL));
    gather_measured_bytes(&build);
    bench_compare(&work, &baseline, ROUNDS);
    bench_expect(memcmp(build.mrtd, build.digest, sizeof(build.mrtd)) == 0,
                 "the baseline hashed other bytes than the module did");

    free(build.measured);
    tdxsim_firmware_close(build.firmware);
    bench_shut_down(build.vmm);
    return !bench_report("Build a TD from OVMF.fd", work.seconds / baseline.seconds, "times",
                         AT_MOST, 1.3, "%.2f ms; SHA-384 of the %zu measured bytes %.2f ms",
                         work.seconds * 1e3, build.measured_size, baseline.seconds * 1e3);
}
