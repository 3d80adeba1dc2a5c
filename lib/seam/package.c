/*
 * Simulated module packages.
 *
 * DEPARTURE: only Intel can sign a module. In place of its key a package has a line of text, and in
 * place of an RSA signature a hash, which shows damage and proves nothing.
 */
#include "seam/package.h"

#define RSA_EXPONENT 0x10001

static const char simulated_signer[SIGSTRUCT_KEY_BYTES] = "libtdxsim: a simulated module signer";
static const char builtin_mark[] = "libtdxsim: the built-in TDX module";

static const struct sigstruct_header fixed_header = {
    .type = 6,
    .length = 0xE1,
    .version = 0x10000,
    .vendor = 0x8086,
    .size = SEAM_SIGSTRUCT_BYTES / 4,
    .key_size = SIGSTRUCT_KEY_BYTES / 4,
    .modulus_size = SIGSTRUCT_KEY_BYTES / 4,
    .exponent_size = 1,
};

bool sigstruct_is_well_formed(const struct sigstruct *sigstruct)
{
    static const uint8_t zeros[sizeof(sigstruct->reserved_2)];
    struct sigstruct_header header = sigstruct->header;

    header.date = 0;
    return memcmp(&header, &fixed_header, sizeof(header)) == 0 &&
           memcmp(sigstruct->modulus, simulated_signer, sizeof(simulated_signer)) == 0 &&
           memcmp(sigstruct->reserved_0, zeros, sizeof(sigstruct->reserved_0)) == 0 &&
           memcmp(sigstruct->reserved_2, zeros, sizeof(sigstruct->reserved_2)) == 0 &&
           sigstruct->reserved_1 == 0 && sigstruct->exponent == RSA_EXPONENT &&
           sigstruct->attributes == 0 && sigstruct->cpu_count <= SIGSTRUCT_MAX_CPUS &&
           sigstruct->min_update_hv <= sigstruct->module_hv;
}

void sigstruct_sign(struct sigstruct *sigstruct)
{
    uint8_t digest[HW_SHA384_SIZE];

    memset(sigstruct->signature, 0, sizeof(sigstruct->signature));
    hw_sha384(sigstruct, sizeof(*sigstruct), digest);
    memcpy(sigstruct->signature, digest, sizeof(digest));
}

bool sigstruct_is_signed(const struct sigstruct *sigstruct)
{
    struct sigstruct copy = *sigstruct;

    sigstruct_sign(&copy);
    return memcmp(copy.signature, sigstruct->signature, sizeof(copy.signature)) == 0;
}

bool package_is_builtin(const uint8_t *pages)
{
    return memcmp(pages, builtin_mark, sizeof(builtin_mark)) == 0;
}

size_t seam_package_size(const struct seam_module *module)
{
    return module->image && module->image_size ? align_up(module->image_size, PAGE_BYTES)
                                               : PAGE_BYTES;
}

void seam_package_build(const struct seam_module *module, uint8_t sigstruct[SEAM_SIGSTRUCT_BYTES],
                        uint8_t *pages)
{
    const uint16_t identity[] = {module->svn, module->module_hv};
    struct sigstruct made = {
        .header = fixed_header,
        .exponent = RSA_EXPONENT,
        .svn = module->svn,
        .module_hv = module->module_hv,
        .min_update_hv = module->min_update_hv,
        .no_downgrade = module->no_downgrade,
        .handoff_pages = module->handoff_pages,
    };

    memset(pages, 0, seam_package_size(module));
    if (module->image) {
        memcpy(pages, module->image, module->image_size);
    } else {
        /* So that each version has its own MRSEAM. */
        memcpy(pages, builtin_mark, sizeof(builtin_mark));
        memcpy(pages + sizeof(builtin_mark), identity, sizeof(identity));
    }
    memcpy(made.modulus, simulated_signer, sizeof(made.modulus));
    hw_sha384(pages, seam_package_size(module), made.mrseam);
    sigstruct_sign(&made);
    memcpy(sigstruct, &made, sizeof(made));
}
