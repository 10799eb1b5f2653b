// Runs one call of the kernel on a copy of another process's memory, for `foreign.py`.
// Usage: replay LIBRARY METHOD FILE, or replay LIBRARY for the level that the probe reports.
//
// FILE holds 64-bit words: their count, the count of the pointers among them and their places, and
// then the memory, whose first bytes are the call. A pointer is a distance from the file's start.
// The file is written back, with the call's flags in its first word.

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#if defined(_WIN32)
#include <windows.h>
#define LOAD(path) LoadLibraryA(path)
#define FIND(library, name) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define LOAD(path) dlopen(path, RTLD_NOW)
#define FIND(library, name) dlsym(library, name)
#endif

typedef int Level(void);
typedef void* Open(const char*, const void*, double*);
typedef int Run(void*, int64_t, double);
typedef void Close(void*);

int main(int count, char** arguments) {
    void* library = LOAD(arguments[1]);
    if (!library) return 2;
    if (count == 2) return printf("%d", ((Level*)FIND(library, "dolsbl_cpu_level"))()) < 0;

    FILE* file = fopen(arguments[3], "r+b");
    int64_t size;
    if (!file || fread(&size, 8, 1, file) != 1) return 3;
    int64_t* words = malloc(8 * size);
    if (fread(words + 1, 8, size - 1, file) != (size_t)size - 1) return 3;
    for (int64_t i = 0; i < words[1]; ++i) words[words[2 + i]] += (int64_t)words;

    double bytes;
    void* job = ((Open*)FIND(library, "dolsbl_open"))(arguments[2], words + 2 + words[1], &bytes);
    if (!job) return 4;
    do {
        words[0] = ((Run*)FIND(library, "dolsbl_run"))(job, 0, 0.01);
    } while (words[0] & 1);
    ((Close*)FIND(library, "dolsbl_close"))(job);
    rewind(file);
    return fwrite(words, 8, size, file) != (size_t)size || fclose(file);
}
