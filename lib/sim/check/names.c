/* What the checks are called in reports, in TDXSIM_CHECK and on the command line. */
#include <string.h>

#include "sim/check/checker.h"

static const struct {
    const char *name;
    uint32_t checks;
} names[] = {
    {"private-write", TDXSIM_CHECK_PRIVATE_WRITE},
    {"no-write-back", TDXSIM_CHECK_NO_WRITE_BACK},
    {"no-clearing", TDXSIM_CHECK_NO_CLEARING},
    {"stale-translation", TDXSIM_CHECK_STALE_TRANSLATION},
    {"no-progress", TDXSIM_CHECK_NO_PROGRESS},
    {"leaked-pages", TDXSIM_CHECK_LEAKED_PAGES},
    {"leaked-keyid", TDXSIM_CHECK_LEAKED_KEYID},
    {"exposed-register", TDXSIM_CHECK_EXPOSED_REGISTER},
    {"leaks", TDXSIM_CHECK_LEAKS},
    {"all", TDXSIM_CHECK_ALL},
    {"1", TDXSIM_CHECK_ALL},
    {"0", 0},
};

const char *tdxsim_check_name(uint32_t check)
{
    for (unsigned i = 0; i < CHECK_KINDS; i++) {
        if (names[i].checks == check)
            return names[i].name;
    }
    return NULL;
}

static enum tdxsim_result look_up(const char *word, size_t length, uint32_t *checks,
                                  struct tdxsim_error *error)
{
    char list[PHRASE_BYTES];
    struct prose known = prose_start(list, sizeof(list));

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        *checks = names[i].checks;
        if (strlen(names[i].name) == length && strncmp(names[i].name, word, length) == 0)
            return TDXSIM_OK;
        if (i <= CHECK_KINDS)
            prose_add(&known, "%s, ", names[i].name);
    }
    return error_set(error, TDXSIM_E_ARGUMENT, "there is no check called \"%.*s\"; try %sor all",
                     (int)min_u64(length, PHRASE_BYTES), word, list);
}

enum tdxsim_result tdxsim_check_parse(const char *text, uint32_t *checks,
                                      struct tdxsim_error *error)
{
    if (!text || !checks)
        return error_null_argument(error, __func__);

    *checks = *text == '-' ? TDXSIM_CHECK_ALL : 0;
    do {
        bool without = *text == '-';
        size_t length = strcspn(text += without, ",");
        uint32_t named;

        PASS(look_up(text, length, &named, error));
        *checks = without ? *checks & ~named : *checks | named;
        text += length;
    } while (*text++);
    return TDXSIM_OK;
}
