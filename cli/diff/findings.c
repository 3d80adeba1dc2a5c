#include "diff/findings.h"

#include <limits.h>
#include <string.h>

#include "diff/shrink.h"

static void name_trace(const struct findings *findings, char *path, size_t size)
{
    const char *dot = strrchr(findings->path, '.');

    if (!dot || strchr(dot, '/'))
        dot = findings->path + strlen(findings->path);
    if (findings->kind_count == 1)
        snprintf(path, size, "%s", findings->path);
    else
        snprintf(path, size, "%.*s-%u%s", (int)(dot - findings->path), findings->path,
                 findings->kind_count, dot);
}

static bool installs_a_module(const struct script *script)
{
    for (size_t i = 0; i < script->count; i++) {
        if (script->ops[i].kind == OP_STAGE_PACKAGE)
            return true;
    }
    return false;
}

static enum tdxsim_result write_trace(struct findings *findings, struct script *script,
                                      struct difference *difference)
{
    size_t length = script->count;
    char path[PATH_MAX + 16];
    enum tdxsim_result result = shrink(script, findings->theirs, difference, &findings->error);

    fprintf(findings->out, "%s\n  %s\n", difference->kind, difference->detail);
    name_trace(findings, path, sizeof(path));
    if (result == TDXSIM_OK)
        result = script_record(script, findings->theirs, path, &findings->error);
    if (result != TDXSIM_OK)
        return result;

    fprintf(findings->out, "  %s has the image's answers: %zu lines, shrunk from %zu\n", path,
            script->count, length);
    if (installs_a_module(script))
        fputs("  It updates the module, so it holds the image and replays only with --module.\n",
              findings->out);
    fflush(findings->out);
    return TDXSIM_OK;
}

bool findings_add(void *arg, const struct script *script, const struct difference *difference)
{
    struct findings *findings = arg;
    struct script copy = {.setup = script->setup};
    bool copied = true;

    findings->count++;
    for (unsigned i = 0; i < findings->kind_count; i++) {
        if (strcmp(findings->kinds[i].kind, difference->kind) == 0)
            return true;
    }

    struct difference *kept = &findings->kinds[findings->kind_count++];
    *kept = *difference;
    for (size_t i = 0; i < script->count && copied; i++)
        copied = script_append(&copy, &script->ops[i]);
    if (copied)
        findings->error.code = write_trace(findings, &copy, kept);
    else
        findings->error = (struct tdxsim_error){TDXSIM_E_MEMORY, "out of memory"};
    script_free(&copy);
    return findings->keep_going && findings->error.code == TDXSIM_OK &&
           findings->kind_count < MAX_FINDINGS;
}
