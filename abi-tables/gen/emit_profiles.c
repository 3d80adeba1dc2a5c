/* Compiles the platform profiles into the library. */
#include <dirent.h>
#include <errno.h>
#include <stdlib.h>

#include "gen.h"

#define SUFFIX ".json"

static int is_profile(const struct dirent *entry)
{
    const char *dot = strrchr(entry->d_name, '.');

    return entry->d_name[0] != '.' && dot && strcmp(dot, SUFFIX) == 0;
}

/* One literal for each line. Returns the size of the file. */
static size_t put_contents(FILE *c, const char *path)
{
    FILE *file = fopen(path, "rb");
    char line[256];
    size_t size = 0;

    if (!file)
        fail(NULL, "cannot read %s: %s", path, strerror(errno));
    while (fgets(line, sizeof(line), file)) {
        put(c, "     %s\n", quoted(line));
        size += strlen(line);
    }
    fclose(file);
    return size;
}

void emit_profiles(const struct emit *out)
{
    const char *folder = text("%s/profiles", tables_folder());
    struct dirent **entries = NULL;
    int count = scandir(folder, &entries, is_profile, alphasort);

    if (count <= 0)
        fail(NULL, "%s holds no profile", folder);
    put(out->h,
        "struct abi_profile {\n"
        "    const char *name; /* The file's, without " SUFFIX ". */\n"
        "    const char *json; /* Ends in a NUL, which `size` does not count. */\n"
        "    size_t size;\n"
        "};\n\n"
        "#define ABI_PROFILE_COUNT %d\n"
        "extern const struct abi_profile abi_profiles[ABI_PROFILE_COUNT];\n",
        count);

    put(out->c, "const struct abi_profile abi_profiles[ABI_PROFILE_COUNT] = {\n");
    for (int i = 0; i < count; i++) {
        const char *file = entries[i]->d_name;

        put(out->c, "    {%s,\n", quoted(text("%.*s", (int)(strlen(file) - strlen(SUFFIX)), file)));
        size_t size = put_contents(out->c, text("%s/%s", folder, file));
        put(out->c, "     \"\", %zu},\n", size);
        free(entries[i]);
    }
    put(out->c, "};\n");
    free(entries);
}
