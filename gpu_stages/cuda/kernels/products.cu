// A line's products, which a CUDA graph cannot leave to cuBLAS, and what follows any product.
#include "common.cuh"

constexpr int SUMMED_RUN = 128;  // pixels of one line, whose products are summed in float32
constexpr int STAGED = 64;       // of them, in shared memory at a time
constexpr int TILE_ROWS = WARP * WARP / THREADS;  // for each thread

// The moments take two steps, so that both the bands and the pixels are spread over the device,
// and yet the sums are added in one order, which no batching of lines changes.
//
// First, a block for each run of pixels (lines, samples, width), from run `first` on, and for each
// WARP x WARP tile of the lower triangle. It writes that tile of products (runs, width, width).
extern "C" __global__ void run_products(const float* pixels, int first, int samples, int width,
                                        int tiles, float* products) {
    __shared__ float of_rows[STAGED][WARP], of_columns[STAGED][WARP];
    int down = 0, across = blockIdx.x % tiles;
    while (across > down) across -= ++down;
    const int top = down * WARP, column = across * WARP + lane(), warp = threadIdx.x / WARP;
    const int place = blockIdx.x / tiles, run = first + place;
    const int runs_in_line = (samples + SUMMED_RUN - 1) / SUMMED_RUN;
    const int start = run % runs_in_line * SUMMED_RUN;
    const int stop = start + SUMMED_RUN < samples ? start + SUMMED_RUN : samples;
    pixels += (wide)(run / runs_in_line) * samples * width;
    float sums[TILE_ROWS] = {};
    for (int from = start; from < stop; from += STAGED) {
        const int count = stop - from < STAGED ? stop - from : STAGED;
        if (from > start) __syncthreads();  // the last pixels may still be being read
        for (int n = warp; n < count; n += THREADS / WARP) {
            const float* pixel = pixels + (wide)(from + n) * width;
            of_rows[n][lane()] = top + lane() < width ? pixel[top + lane()] : 0;
            of_columns[n][lane()] = column < width ? pixel[column] : 0;
        }
        __syncthreads();
        for (int n = 0; n < count; ++n) {
            const float value = of_columns[n][lane()];
            const float* factors = of_rows[n] + warp * TILE_ROWS;
            for (int step = 0; step < TILE_ROWS; ++step) sums[step] += factors[step] * value;
        }
    }
    for (int step = 0; step < TILE_ROWS; ++step) {
        const int row = top + warp * TILE_ROWS + step;
        if (row < width && column <= row)
            products[((wide)place * width + row) * width + column] = sums[step];
    }
}

// Then a thread for each of sums (width, width) adds its products, if it is in the lower triangle.
extern "C" __global__ void add_products(const float* products, int runs, int width, double* sums) {
    const wide place = thread_number(), size = (wide)width * width;
    if (place >= size || place % width > place / width) return;
    double sum = sums[place];
    for (int run = 0; run < runs; ++run) sum += products[run * size + place];
    sums[place] = sum;
}

// One output of one of pixels (n, width) under matrix (width, outputs).
__device__ inline float image(const float* pixels, const float* matrix, wide pixel, wide output,
                              int width, int outputs) {
    float sum = 0;
    for (wide band = 0; band < width; ++band)
        sum += pixels[pixel * width + band] * matrix[band * outputs + output];
    return sum;
}

// A thread for each of images (outputs, n). Neighbouring threads share a pixel, and read
// neighbours in the matrix.
extern "C" __global__ void map_pixels(const float* pixels, const float* matrix, int n, int width,
                                      int outputs, float* images) {
    const wide pixel = thread_number() / outputs, output = thread_number() % outputs;
    if (pixel >= n) return;
    images[output * n + pixel] = image(pixels, matrix, pixel, output, width, outputs);
}

// The same as a stage wants it: points (n, outputs), with NaN where there is no data.
extern "C" __global__ void map_to_points(const float* pixels, const flag* valid,
                                         const float* matrix, int n, int width, int outputs,
                                         float* points) {
    const wide pixel = thread_number() / outputs, output = thread_number() % outputs;
    if (pixel >= n) return;
    points[thread_number()] =
        valid[pixel] ? image(pixels, matrix, pixel, output, width, outputs) : no_data();
}

// The largest score above a floor in this block's row of images, at the lowest valid pixel that
// has it; or the floor and -1. A score is a value times sign or, for a sign of 0, its magnitude.
__device__ inline Best row_best(const float* images, const flag* valid, int n, float sign,
                                float floor) {
    images += (wide)blockIdx.x * n;
    Best best = {floor, -1};
    for (int pixel = threadIdx.x; pixel < n; pixel += THREADS) {
        const float score = sign == 0 ? fabsf(images[pixel]) : sign * images[pixel];
        if (valid[pixel] && score > best.value) best = {score, pixel};
    }
    return block_best(best);
}

// N-FINDR's search in images (outputs, lines, n). A block for each output and line: its largest
// magnitude, and the sample that has it.
extern "C" __global__ void extremes(const float* images, const flag* valid, int lines, int n,
                                    float* largest, int* places) {
    const Best best = row_best(images, valid + (wide)(blockIdx.x % lines) * n, n, 0, -1);
    if (threadIdx.x == 0) {
        largest[blockIdx.x] = best.value;
        places[blockIdx.x] = best.place;
    }
}

// PPI's search. A block for each skewer: its highest and its lowest projection, each beyond 0.
// bounds and places are (skewers, 2).
extern "C" __global__ void skewer_ends(const float* images, const flag* valid, int n,
                                       float* bounds, int* places) {
    for (int side = 0; side < 2; ++side) {
        const float sign = side ? -1.0f : 1.0f;
        const Best best = row_best(images, valid, n, sign, 0);
        if (threadIdx.x == 0) {
            bounds[2 * blockIdx.x + side] = sign * best.value;
            places[2 * blockIdx.x + side] = best.place;
        }
    }
}

// A thread for each pixel: the Euclidean or the maximum norm of its image; -1 if it is not valid.
extern "C" __global__ void norms(const float* images, const flag* valid, int n, int outputs,
                                 int euclidean, float* result) {
    const wide pixel = thread_number();
    if (pixel >= n) return;
    float norm = 0;
    for (wide output = 0; output < outputs; ++output) {
        const float value = images[output * n + pixel];
        norm = euclidean ? norm + value * value : fmaxf(norm, fabsf(value));
    }
    result[pixel] = !valid[pixel] ? -1.0f : euclidean ? sqrtf(norm) : norm;
}

// Simple PCA. A thread for each of sums (lines, bands), over the pixels that project forwards.
extern "C" __global__ void forward_sums(const float* pixels, const float* projections, int lines,
                                        int samples, int bands, float* sums) {
    const wide place = thread_number();
    if (place >= (wide)lines * bands) return;
    const wide first = place / bands * samples, band = place % bands;
    float sum = 0;
    for (wide pixel = first; pixel < first + samples; ++pixel)
        if (projections[pixel] >= 0) sum += pixels[pixel * (bands + 1) + band];
    sums[place] = sum;
}

// A warp for each pixel: turn fitted (p, n) into abundances (n, p), and measure the misfit.
// mixing is (p + 1, bands): the endmembers, then minus the shift. weights (p) may be null.
extern "C" __global__ void residuals(const float* pixels, const flag* valid, const float* fitted,
                                     const float* mixing, const double* weights, int n, int bands,
                                     int bands_in_use, int p, float* abundances, float* rmse) {
    const wide pixel = warp_number();
    if (pixel >= n) return;
    float squares = 0;
    for (int band = lane(); band < bands; band += WARP) {
        float model = mixing[p * bands + band];
        for (wide material = 0; material < p; ++material)
            model += fitted[material * n + pixel] * mixing[material * bands + band];
        const float error = model - pixels[pixel * (bands + 1) + band];
        squares += error * error;
    }
    squares = warp_sum(squares);
    double total = 0;
    if (weights) {
        for (wide material = lane(); material < p; material += WARP)
            total += fitted[material * n + pixel] * weights[material];
        total = warp_sum(total);
    }
    const bool good = valid[pixel];
    for (wide material = lane(); material < p; material += WARP) {
        float abundance = fitted[material * n + pixel];
        if (total > 0) abundance *= weights[material] / total;
        abundances[pixel * p + material] = good ? abundance : no_data();
    }
    if (lane() == 0) rmse[pixel] = good ? sqrtf(squares / bands_in_use) : no_data();
}
